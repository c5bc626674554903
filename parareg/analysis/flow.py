"""The map of a stationary velocity: RK2 to time ½, then composed with itself. All collective.

The map has finer detail than the velocity, so the composition is made at the points where the
map is wanted, and not on the velocity's grid.
"""

import numpy as np

from parareg.analysis import matrices
from parareg.analysis.points import lattice
from parareg.model.transport import Transport, steps_for, transport_rate
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array
from parareg.spectral.sampler import Sampler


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


def deformation_gradient(grid: Grid, half: Array) -> Array:
    """F = (∇y)⁻¹ on the velocity's grid, by the chain rule for y = h∘h."""
    inner = matrices.add_identity(grid.gradient(half))
    outer = Sampler(Field(grid.layout, inner), "cubic", periodic=True)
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
