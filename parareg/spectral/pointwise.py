"""Fused arithmetic on this rank's blocks. Nothing here communicates or allocates."""

from parareg.spectral import _pointwise
from parareg.spectral.ranks import Array


def flat(values: Array, size: int) -> Array:
    """A flat real view for a compiled loop, which trusts it to hold `size` entries."""
    if values.size != size or not values.flags.c_contiguous:
        raise ValueError(f"expected {size} contiguous values, not an array of {values.shape}")
    values = values.ravel()
    return values.view(values.real.dtype) if values.dtype.kind == "c" else values


def dot(a: Array, b: Array) -> float:
    """The real inner product of two blocks, summed in float64."""
    return _pointwise.dot(flat(a, a.size), flat(b, a.size))


def add_product(total: Array, scale: float, a: Array, b: Array | None = None) -> None:
    """Add `scale * a * b`, or `scale * a`, to `total`."""
    size = total.size
    factor = None if b is None else flat(b, size)
    _pointwise.add_product(flat(total, size), scale, flat(a, size), factor)
