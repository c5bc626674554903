"""Resampling that keeps what interpolation alone would lose: missing values, and phases."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, anywhere
from parareg.spectral.sampler import Interpolation

# Gives a real image's values at some points, and its last argument at those outside the image.
Resampler: TypeAlias = Callable[[Field, Interpolation, Any], Array]

_ALL_KNOWN = 1 - 1e-4  # The weights of a point's neighbours add up to 1 only within rounding.


def resample(at_points: Resampler, image: Field, kind: Interpolation, fill: Any) -> Array:
    """An image's values at a resampler's points. Collective.

    A point is NaN, or infinite, if its nearest voxel is. Any other point is interpolated from its
    known neighbours alone, so missing data neither spreads nor turns into a value.
    """
    layout, values = image.layout, image.values
    if values.dtype.kind == "c":
        real, imaginary = (
            resample(at_points, Field(layout, part(values).copy()), kind, part(fill))
            for part in (np.real, np.imag)
        )
        moved = real.astype(np.result_type(real.dtype, np.complex64))
        moved.imag = imaginary
        return moved
    if kind == "nearest" or values.dtype.kind != "f":
        return at_points(image, kind, fill)
    known = np.isfinite(values)
    if not anywhere(layout.comm, not known.all()):
        return at_points(image, kind, fill)

    zeroed, weights = Field(layout, np.where(known, values, 0)), Field(layout, known.astype("f"))
    share = at_points(weights, "linear", 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        moved = at_points(zeroed, "linear", fill) / share
        if kind == "cubic":  # A spline's weights may be negative, so it stays clear of the gaps.
            smooth = at_points(zeroed, kind, fill) / at_points(weights, kind, 1)
            moved = np.where(share > _ALL_KNOWN, smooth, moved)
    nearest = at_points(image, "nearest", fill)
    return np.where(np.isfinite(nearest), moved, nearest)
