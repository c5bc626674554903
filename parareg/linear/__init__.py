"""The linear stage: starts, and the rigid or affine fit."""
