"""The map of a stationary velocity: RK2 to time ½, then composed with itself. All collective.

The map has finer detail than the velocity, so the composition is made at the points where the
map is wanted, and not on the velocity's grid.
"""

from math import prod

import numpy as np

from parareg.analysis import matrices
from parareg.analysis.points import lattice
from parareg.model.transport import Transport, steps_for, transport_rate
from parareg.spectral.field import Field, Shape
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array
from parareg.spectral.resample import resample
from parareg.spectral.sampler import Interpolation, Sampler

_FADE_SHARE = 1 / 8  # of the box's longest side
_FADE_PER_DISPLACEMENT = 3.0  # keeps the fade's slope under ½, so that it cannot fold


def displacement_at(grid: Grid, velocity: Array, time: float = 0.5, cfl: float = 1.0) -> Array:
    """y − x after `time`, in the box's units, where the transported image is m(y)."""
    rate = time * transport_rate(grid, velocity)
    reach = time * grid.largest(velocity)
    while True:
        steps = steps_for(rate, cfl)
        transport = Transport(grid, velocity, time / steps)
        displacement = grid.empty(grid.ndim)
        with np.errstate(over="ignore", invalid="ignore"):
            for axis, component in enumerate(displacement):
                transport.displacement(axis, steps, component)
        # No path outruns the fastest velocity, unless RK2's weak instability has set in.
        if grid.largest(displacement) <= 1.25 * reach or cfl < 0.1:
            return displacement
        cfl /= 2


def interpolation_between(shape: Shape, finer: Shape) -> Interpolation:
    """Linear interpolation serves only a field that has been prolonged."""
    return "linear" if prod(shape) < 0.75 ** len(shape) * prod(finer) else "cubic"


class Flow:
    """The map, on continuous indices of a `fine` grid over the same box.

    Beyond the box it repeats periodically, and with `fade` dies away: cutting it off would fold.
    """

    def __init__(self, grid: Grid, half: Array, fine: Grid, *, fade: bool) -> None:
        largest = grid.largest(half)
        width = max(_FADE_SHARE * max(grid.lengths), _FADE_PER_DISPLACEMENT * largest)
        self._fade_cells = [width / spacing for spacing in fine.spacing] if fade else []
        self._shape = fine.shape
        in_cells = resample(in_cells_of(half, fine), grid, fine)
        kind = interpolation_between(grid.shape, fine.shape)
        self._half = Sampler(Field(fine.layout, in_cells), kind, periodic=True)

    def __call__(self, points: Array) -> Array:
        """Move this rank's (d, ...) float64 `points` in place, and return them."""
        for _ in range(2):
            step = self._half(points)
            for index, size, cells in zip(points, self._shape, self._fade_cells, strict=False):
                if index.size and (index.min() < -0.5 or index.max() > size - 0.5):
                    beyond = np.abs(index.astype(step.dtype) - (size - 1) / 2) - size / 2
                    t = np.clip(beyond / cells, 0, 1)
                    step *= 1 - t * t * (3 - 2 * t)
            points += step
        return points


def deformation_gradient(grid: Grid, half: Array, kind: Interpolation = "cubic") -> Array:
    """F = (∇y)⁻¹ on the velocity's grid, by the chain rule for y = h∘h."""
    inner = matrices.add_identity(grid.gradient(half))
    outer = Sampler(Field(grid.layout, inner), kind, periodic=True)
    # In place, since a checkpoint must fit beside the solve. The sampler has its own copy.
    for rows in grid.layout.row_chunks():
        halfway = lattice(grid.layout, np.eye(grid.ndim + 1), rows) + in_cells_of(
            half[:, rows], grid
        )
        whole = np.einsum("ik...,kj...->ij...", outer(halfway), inner[:, :, rows])
        inner[:, :, rows] = matrices.inverse(whole)
    return inner


def in_cells_of(vector: Array, grid: Grid) -> Array:
    """A vector field in units of `grid`'s cells."""
    return np.stack([part / spacing for part, spacing in zip(vector, grid.spacing, strict=True)])
