"""Chaining maps."""

# A step whose image lies this share outside the next step's is probably of another space.
LEAST_SHARED_VIEW = 0.25
