"""From a chain of velocities to what users get: maps on their grids. All collective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.analysis import matrices
from parareg.analysis.chain import Chain, chained, distance_to_flow, with_bracket
from parareg.analysis.jacobian import Regularity, regularity
from parareg.analysis.mapping import Mapping
from parareg.analysis.points import transform
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.prepare.domain import Domain
from parareg.settings.tuning import stages as tuning
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array, extent, total
from parareg.spectral.resample import resample


class StageVelocity(NamedTuple):
    """A finished stage, on a grid over the wide box."""

    grid: Grid
    velocity: Array


@dataclass
class ChainMaps:
    """The whole map linear(chain(x)) of some `stages`. Its parts are computed when asked for."""

    domain: Domain
    linear: Array
    stages: Sequence[StageVelocity]
    chain: Chain

    @cached_property
    def forward(self) -> Mapping:
        """From the fixed image's grid to moving points."""
        box = self._geometry(self.chain.grid).matrix
        stages = inv(box), partial(self._faded, self.chain, 0), self.linear @ box
        return Mapping.tabulated(self.chain.grid.comm, self.domain.image, self.linear, stages)

    @cached_property
    def regularity(self) -> Regularity:
        """That of `forward`."""
        return regularity(self.forward)

    def inverse(self, moving: Geometry) -> Mapping:
        """From the moving image's grid to fixed points, by the stages' inverses in reverse."""
        grid = self.chain.grid
        box, back = self._geometry(grid).matrix, chained(self.stages, grid, inverse=True)
        stages = inv(self.linear @ box), partial(self._faded, back, 1), box
        return Mapping.tabulated(grid.comm, moving, inv(self.linear), stages)

    def on_solve_grids(self) -> dict[str, Placed]:
        """The velocities in millimetres along the grids' axes, and F in the same frame."""
        return {
            name: Placed(Field(grid.layout, block), self._geometry(grid))
            for name, grid, block in self._stored()
        }

    def velocity_gap(self, foreground: Field) -> dict[str, float]:
        """The distance in voxels between the chain and the flow of its nearest velocity."""
        grid, layout = self.chain.grid, foreground.layout
        count = total(grid.comm, foreground.values)
        stride = ceil((count / tuning.GAP_POINTS) ** (1 / grid.ndim))
        kept = [np.flatnonzero(index % stride == 0) for index in layout.indices()]
        places = np.nonzero(foreground.values[np.ix_(*kept)])
        voxels = np.array([i[k][p] for i, k, p in zip(layout.indices(), kept, places, strict=True)])
        to_voxels = inv(self.domain.image.matrix) @ self._geometry(grid).matrix
        points = transform(inv(to_voxels), voxels.astype(float))
        gaps = distance_to_flow(self.chain, self._nearest_velocity, points, to_voxels)
        mean = total(grid.comm, gaps) / max(total(grid.comm, gaps.size), 1)
        return {"mean": mean, "max": max(extent(grid.comm, gaps)[1], 0.0)}

    def _stored(self) -> Iterator[tuple[str, Grid, Array]]:
        grid, unit = self.chain.grid, self.domain.unit
        gradient = self.chain.map_gradient()
        for rows in grid.layout.row_chunks():
            gradient[:, :, rows] = matrices.inverse(gradient[:, :, rows])
        yield "deformation_gradient", grid, gradient
        yield "velocity", grid, self._nearest_velocity * unit
        for index, stage in enumerate(self.stages or [StageVelocity(grid, grid.zeros(grid.ndim))]):
            yield f"stages/{index:03d}", stage.grid, stage.velocity * unit

    @cached_property
    def _nearest_velocity(self) -> Array:
        last = self.chain.grid
        if not self.stages:
            return last.zeros(last.ndim)
        grid, nearest = self.stages[0]
        for finer, velocity in self.stages[1:]:
            nearest = nearest if finer is grid else resample(nearest, grid, finer)
            grid, nearest = finer, with_bracket(finer, nearest, velocity)
        return nearest if grid is last else resample(nearest, grid, last)

    def _geometry(self, grid: Grid) -> Geometry:
        return self.domain.geometry(grid.shape)

    def _faded(self, chain: Chain, corrections: int, points: Array) -> Array:
        """The chain's map, dying away beyond the box: cutting it off there would fold.

        The fade belongs to the fixed point, which the inverse finds by a few `corrections`.
        """
        grid, listed = chain.grid, points.reshape(len(points), points.size // len(points))
        if not any(self.domain.margins):
            return chain(points)
        start = listed.astype(np.float32)
        chain(listed)
        sizes, beyond = np.c_[list(grid.shape)], np.zeros(start.shape[1], bool)
        for ends in (start, listed)[: 1 + bool(corrections)]:
            for index, size in zip(ends, grid.shape, strict=True):
                if index.size and (index.min() < -0.5 or index.max() > size - 0.5):
                    beyond |= (index < -0.5) | (index > size - 0.5)
        rim = np.flatnonzero(beyond)
        start = start.take(rim, axis=1)
        width = max(
            tuning.FADE_SHARE * max(grid.lengths), tuning.FADE_PER_DISPLACEMENT * self.chain.reach
        )
        cells = np.c_[list(width / np.array(grid.spacing))].astype(np.float32)
        half = (sizes / 2).astype(np.float32)
        step, end = listed.take(rim, axis=1).astype(np.float32) - start, start
        for _ in range(1 + corrections):
            t = np.clip((np.abs(end + 0.5 - half) - half) / cells, 0, 1)
            lost = step * (1 - np.prod(1 - t * t * (3 - 2 * t), axis=0))
            end = start + step - lost
        for index, part in zip(listed, lost, strict=True):
            index[rim] -= part
        return points
