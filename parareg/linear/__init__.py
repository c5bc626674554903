"""The linear stage: the search for an initial transform, its precise fit, and its assessment."""
