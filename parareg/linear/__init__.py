"""The linear stage: a search over starts, the rigid or affine fit, and likeness."""
