"""The deformation: levels and stages, searches and repairs, and the memory plan."""
