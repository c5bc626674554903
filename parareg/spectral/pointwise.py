"""Fused arithmetic on this rank's blocks. Nothing here communicates."""

from parareg.spectral import _pointwise
from parareg.spectral.ranks import Array

dot, add_product = _pointwise.dot, _pointwise.add_product
INSTRUCTIONS = _pointwise.instructions  # the vector instructions that the loops use here


def flat(values: Array, size: int) -> Array:
    """A flat real view for a compiled loop, which trusts it to hold `size` entries."""
    if values.size != size or not values.flags.c_contiguous:
        raise ValueError(f"expected {size} contiguous values, not an array of {values.shape}")
    values = values.ravel()
    return values.view(values.real.dtype) if values.dtype.kind == "c" else values


def along(origin: Array, step: float, direction: Array) -> Array:
    """A new block: `origin + step * direction`."""
    moved = origin.copy()
    add_product(moved, step, direction)
    return moved
