"""A whole registration: prepare, align, solve level by level, checkpoint, return the result."""
