"""The one collective routine that samples a distributed field at arbitrary points."""

from collections.abc import Sequence
from math import prod, sqrt
from typing import Literal, TypeAlias

import numpy as np

from parareg.spectral import _interpolate, meter
from parareg.spectral.field import Field, Layout, as_message
from parareg.spectral.grid import Grid
from parareg.spectral.pointwise import flat
from parareg.spectral.ranks import SELF, Array, Comm

Interpolation: TypeAlias = Literal["nearest", "linear", "cubic"]

_SPLINE_POLE = sqrt(3) - 2
_SPLINE_REACH = 16  # cells over which the spline prefilter decays to 1e-9
_SMALL = 1 << 18  # points: a megabyte per component


class Sampler:
    """Values of a field at continuous indices. Making one and calling it are collective.

    A rank answers for the points in its own block, and is sent those of the others. A bounded
    field continues as in ITK for half a cell beyond its last centre, and is constant from there.
    `nearest` keeps the field's type and exact values; the others return floating point.
    """

    def __init__(
        self,
        field: Field,
        interpolation: Interpolation = "linear",
        *,
        periodic: bool = False,
        prefiltered: bool = False,
    ) -> None:
        self._layout = layout = field.layout
        self._components = field.components
        self._interpolation, self._periodic = interpolation, periodic
        self._size = np.array(layout.shape)[:, None]
        self._start = np.array([side.start for side in layout.box])[:, None]
        sides = zip(layout.shape, layout.box, strict=True)
        self._blocks = [(size, side.start, side.stop - side.start) for size, side in sides]
        if interpolation != "nearest":
            single = np.result_type(field.values.dtype, np.float32) == np.float32
            field = Field(layout, field.values.astype("f" if single else "d", copy=False))
            halo = layout.indices(halo=2 if interpolation == "cubic" else 1)
            cells = [self._inside(index, axis) for axis, index in enumerate(halo)]
            if interpolation == "cubic" and not prefiltered:
                window = self._spline_window(field, cells)
            else:
                window = field.fetch(cells)
        else:
            window = field.values
        self.dtype = window.dtype
        shape = window.shape[len(self._components) :]
        self._window = window.reshape(prod(self._components), *(1,) * (3 - len(shape)), *shape)

    @classmethod
    def spline(cls, grid: Grid, values: Array) -> "Sampler":
        """The periodic cubic spline through a field. Each rank gets a small one whole."""
        coefficients = np.empty_like(values)
        for component in np.ndindex(values.shape[: -grid.ndim]):
            grid.lines.spline_coefficients(values[component], coefficients[component])
        field = Field(grid.layout, coefficients)
        if grid.comm.size > 1 and prod(grid.shape) <= _SMALL:
            field = Field(Layout(SELF, grid.shape, (1,) * grid.ndim), field.gather())
        return cls(field, "cubic", periodic=True, prefiltered=True)

    def displace(self, points: Array) -> None:
        """Add this vector field's values to contiguous float64 (d, ...) `points`, in place."""
        listed = flat(points, points.size).reshape(len(points), -1)
        flags, cubic = np.empty(listed.shape[1], np.uint8), self._interpolation == "cubic"
        _interpolate.interpolate(
            self._window, self._blocks, self._periodic, cubic, listed, None, flags
        )
        which, answers = self._from_owners(listed, flags.view(bool))
        listed[:, which] += answers

    def __call__(self, points: Array) -> Array:
        """The values, (components..., ...), at this rank's own finite (d, ...) `points`."""
        listed = np.ascontiguousarray(points, np.float64).reshape(len(points), -1)
        values, foreign = self._evaluate(listed)
        which, answers = self._from_owners(listed, foreign)
        values[:, which] = answers
        return values.reshape(*self._components, *points.shape[1:])

    def _evaluate(self, points: Array) -> tuple[Array, Array]:
        """The values at the points in this rank's block, and a flag for each of the others."""
        window, count = self._window, points.shape[1]
        values = np.empty((len(window), count), window.dtype)
        if self._interpolation == "nearest":
            local, sides = self._cells(points) - self._start, self._layout.local_shape
            foreign = ((local < 0) | (local >= np.c_[list(sides)])).any(axis=0)
            if window.size:
                places = np.ravel_multi_index(tuple(local), sides, mode="clip")
                window.reshape(len(window), -1).take(places, axis=1, out=values, mode="clip")
            return values, foreign
        flags = np.empty(count, np.uint8)
        cubic = self._interpolation == "cubic"
        _interpolate.interpolate(window, self._blocks, self._periodic, cubic, points, values, flags)
        return values, flags.view(bool)

    def _cells(self, points: Array) -> Array:
        """The cell whose owner answers for each point."""
        cells = np.floor(points + 0.5 if self._interpolation == "nearest" else points)
        cells = cells % self._size if self._periodic else np.clip(cells, 0, self._size - 1)
        return np.asarray(cells, np.intp)

    def _from_owners(self, points: Array, foreign: Array) -> tuple[Array, Array]:
        """The places of the `foreign` points, and the values there."""
        comm, which = self._layout.comm, np.flatnonzero(foreign)
        if comm.size == 1:
            if which.size:
                raise ValueError("cannot sample a field at a point that is not finite")
            return which, np.empty((len(self._window), 0), self.dtype)
        owners = self._layout.owners(self._cells(points[:, which]))
        which = which[np.argsort(owners, kind="stable")]
        asking = np.bincount(owners, minlength=comm.size)
        asked = np.empty_like(asking)
        with meter.exchanges:
            comm.Alltoall(asking, asked)
        questions = _trade(comm, points[:, which], asking, asked)
        answers, foreign = self._evaluate(questions)
        if foreign.any():
            raise ValueError("cannot sample a field at a point that is not finite")
        return which, _trade(comm, answers, asked, asking)

    def _inside(self, index: Array, axis: int) -> Array:
        """The cells that stand for indices beyond the grid."""
        size = self._layout.shape[axis]
        if self._periodic:
            return index % size
        if self._interpolation == "linear" or size == 1:
            return np.asarray(np.clip(index, 0, size - 1))
        return np.asarray(size - 1 - abs(index % (2 * size - 2) - (size - 1)))

    def _spline_window(self, field: Field, cells: Sequence[Array]) -> Array:
        """The coefficients at `cells`, a component at a time: each takes several copies."""
        window = np.empty((*field.components, *map(len, cells)), field.values.dtype)
        for component in np.ndindex(field.components):
            scalar = Field(field.layout, field.values[component])
            window[component] = self._spline_coefficients(scalar).fetch(cells)
        return window

    def _spline_coefficients(self, field: Field) -> Field:
        """Unser's recursive prefilter. Each rank starts it far enough outside its block."""
        layout = field.layout
        for axis in range(len(layout.shape)):
            indices = layout.indices()
            indices[axis] = self._inside(layout.indices(_SPLINE_REACH)[axis], axis)
            lines = field.fetch(indices)
            around = prod(lines.shape[:axis]), lines.shape[axis], prod(lines.shape[axis + 1 :])
            _interpolate.recurse(lines.reshape(around), _SPLINE_POLE)
            kept = lines[(*[slice(None)] * axis, slice(_SPLINE_REACH, -_SPLINE_REACH))]
            field = Field(layout, kept * (-6 * _SPLINE_POLE))
        return field


def _trade(comm: Comm, columns: Array, sending: Array, receiving: Array) -> Array:
    """Send consecutive runs of columns to each rank, and return the columns received."""
    outgoing = np.ascontiguousarray(columns.T)
    incoming = np.empty((receiving.sum(), len(columns)), columns.dtype)
    words = len(columns) * max(1, columns.itemsize // 8)
    with meter.exchanges:
        comm.Alltoallv(
            [as_message(outgoing), sending * words], [as_message(incoming), receiving * words]
        )
    meter.count_sent(int(np.count_nonzero(sending)), outgoing.nbytes)
    return np.ascontiguousarray(incoming.T)
