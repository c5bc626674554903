"""From a velocity on the solve's grid to what users get: maps on their grids. All collective."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import inv

from parareg.analysis import flow
from parareg.analysis.jacobian import Regularity, regularity
from parareg.analysis.mapping import Mapping
from parareg.analysis.points import lattice, tabulate
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.model.transport import Transport, steps_for, transport_rate
from parareg.prepare.domain import Domain
from parareg.settings.tuning import solver as tuning
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array
from parareg.spectral.resample import resample
from parareg.spectral.sampler import Sampler


@dataclass
class Maps:
    """The whole map linear(y(x)) of a velocity's `modes`. Its parts are computed when asked for."""

    domain: Domain
    linear: Array
    grid: Grid
    modes: Array

    @cached_property
    def forward(self) -> Mapping:
        """From the fixed image's grid to moving points."""
        fine = self.domain.geometry(self.domain.shape).matrix
        return self._tabulate(
            self.domain.image, self._half, self.linear, inv(fine), self.linear @ fine
        )

    @cached_property
    def regularity(self) -> Regularity:
        """That of `forward`."""
        return regularity(self.forward)

    def inverse(self, moving: Geometry) -> Mapping:
        """From the moving image's grid to fixed points."""
        fine = self.domain.geometry(self.domain.shape).matrix
        half = flow.displacement_at(self.grid, -self._velocity)
        return self._tabulate(moving, half, inv(self.linear), inv(self.linear @ fine), fine)

    def on_solve_grid(self) -> dict[str, Placed]:
        """The velocity in millimetres along the grid's axes, and F in the same frame."""
        grid, geometry = self.grid, self.domain.geometry(self.grid.shape)
        kind = flow.interpolation_between(grid.shape, self.domain.shape)
        gradient = flow.deformation_gradient(grid, self._half, kind)
        blocks = {"velocity": self._velocity * self.domain.unit, "deformation_gradient": gradient}
        blocks["stages/000"] = blocks["velocity"]
        return {name: Placed(Field(grid.layout, block), geometry) for name, block in blocks.items()}

    def paths_outside(self, low: float, high: float) -> Array:
        """On the solve's grid: 1 near the paths of voxels whose Jacobian is out of range, else 0.

        The linear stage is divided out, and the edges are soft.
        """
        grid = self.grid
        marks = marks_outside(low, high, self.regularity, self.linear, self.domain, grid)
        steps = steps_for(transport_rate(grid, self._velocity), cfl=1.0)
        transport, paths = Transport(grid, -self._velocity, 1 / steps), marks.copy()
        for _ in range(steps):
            transport.advance([marks])
            np.maximum(paths, marks, out=paths)
        return np.asarray(np.clip(paths, 0, 1))

    @cached_property
    def _velocity(self) -> Array:
        return self.grid.backward(self.modes)

    @cached_property
    def _half(self) -> Array:
        return flow.displacement_at(self.grid, self._velocity)

    def _tabulate(
        self, geometry: Geometry, half: Array, linear: Array, before: Array, after: Array
    ) -> Mapping:
        grid, domain = self.grid, self.domain
        with domain.grid(grid.comm, domain.shape, grid.dtype, tuned=False) as fine:
            deform = flow.Flow(grid, half, fine, fade=any(domain.margins))
        return Mapping.tabulated(grid.comm, geometry, linear, (before, deform, after))


def marks_outside(
    low: float, high: float, measured: Regularity, linear: Array, domain: Domain, grid: Grid
) -> Array:
    """On a grid over the box: 1 near voxels whose deformable Jacobian is out of range, else 0."""
    deformable = measured.determinant.values / float(np.linalg.det(linear))
    outside = Field(measured.determinant.layout, ~((low <= deformable) & (deformable <= high)))
    with domain.grid(grid.comm, domain.shape, grid.dtype, tuned=False) as fine:
        cells = (i + start for i, start in zip(fine.layout.indices(), domain.start, strict=True))
        sigmas = (tuning.MARK_CELLS * np.divide(fine.shape, grid.shape)).tolist()
        marks = resample(fine.lines.smooth(outside.fetch(list(cells)), sigmas), fine, grid)
    marks *= 2 * float(np.prod(sigmas) * (2 * np.pi) ** (grid.ndim / 2))  # a lone voxel gives 2
    return grid.lines.smooth(np.clip(marks, 0, 1), [1.0] * grid.ndim)


def modes_of_stored(velocity: Placed, domain: Domain, grid: Grid) -> Array:
    """The modes on `grid` of a stored velocity, which may lie on another box with other axes."""
    stored, own = velocity.geometry, domain.geometry(grid.shape)
    sample = Sampler(velocity.field, "cubic", periodic=True)
    to_own_axes = inv(own.matrix[:-1, :-1] / own.spacing) @ (
        stored.matrix[:-1, :-1] / stored.spacing
    )

    def at(rows: slice) -> Array:
        indices = lattice(grid.layout, inv(stored.matrix) @ own.matrix, rows)
        return np.tensordot(to_own_axes / domain.unit, sample(indices), 1)

    return grid.forward(tabulate(grid.layout, at, grid.dtype, (grid.ndim,)).values)
