"""Resampling that keeps what interpolation alone would lose: missing values, phases, totals."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from parareg.analysis.label_sampler import Resampling
from parareg.analysis.mapping import Mapping
from parareg.analysis.matrices import determinant
from parareg.analysis.points import lattice
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, anywhere

# Gives a real image's values at some points, and its last argument at those outside the image.
Resampler: TypeAlias = Callable[[Field, Resampling, Any], Array]

_ALL_KNOWN = 1 - 1e-4  # The weights of a point's neighbours add up to 1 only within rounding.


def resample(at_points: Resampler, image: Field, kind: Resampling, fill: Any) -> Array:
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
    if kind in ("nearest", "smooth") or values.dtype.kind != "f":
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


class Treatment(ABC):
    """The warping of values that change with the map's gradient. They have a component axis."""

    def sampled(self, at_points: Resampler, image: Field, kind: Resampling, fill: float) -> Array:
        """The values at a resampler's points, as they are in the image. Collective."""
        return resample(at_points, image, kind, fill)

    @abstractmethod
    def finished(self, values: Array, gradient: Array) -> Array:
        """What (components, n) sampled values become under the map's (d, d, n) gradient."""

    def finish(self, sampled: Field, mapping: Mapping, to_world: Array) -> None:
        """Finish a field in place. The background and missing values stay. Collective."""
        gradient = mapping.gradient()
        for rows in sampled.layout.row_chunks():
            values = sampled.values[:, rows]
            known = (np.isfinite(values) & (values != 0)).any(axis=0)
            points = lattice(sampled.layout, to_world, rows)[:, known]
            values[:, known] = self.finished(values[:, known], gradient(points))


class Conserved(Treatment):
    """A density, whose integral over any region is kept."""

    def finished(self, values: Array, gradient: Array) -> Array:
        """A mirror in the linear stage changes no amount."""
        return np.asarray(values * np.abs(determinant(gradient)))
