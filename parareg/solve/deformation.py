"""The deformation, and what users get of it: maps on their images' grids. All collective.

The whole map takes a fixed point x to the moving point S(A(Y(x))). Y = y₁ ∘ y₂ ∘ … composes the
flows of the velocities, A is the linear stage, and S is any initial deformation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.analysis import flow, matrices
from parareg.analysis.chain import Chain, chained, distance_to_flow, nearest_velocity
from parareg.analysis.composition import Link, backwards, followed_by, unmoved
from parareg.analysis.creases import Mended, without_creases
from parareg.analysis.jacobian import Regularity, regularity
from parareg.analysis.mapping import Mapping
from parareg.analysis.points import lattice, tabulate, transform
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.prepare.domain import Domain
from parareg.settings import limits
from parareg.settings.tuning import stages as tuning
from parareg.solve.initial import InitialDeformation
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array, extent, total
from parareg.spectral.sampler import Sampler


class Velocity(NamedTuple):
    """A velocity on a grid over the padded domain."""

    grid: Grid
    values: Array


@dataclass(frozen=True)
class Deformation:
    """The whole map. Its parts are computed when they are asked for."""

    domain: Domain
    moving: Geometry
    linear: Array
    initial: InitialDeformation | None
    velocities: Sequence[Velocity]
    grid: Grid  # the finest that the solve has reached
    is_stationary: bool = False  # then there is one velocity, which may be large
    sides: Sequence[Chain] = ()  # the chains of the solve's `Composition`, if they still hold
    is_symmetric: bool = False  # then a staged flow has the halves of its stages, there and back
    weight: Placed | None = None  # how far each place counted in the last stage
    warnings: list[str] = field(default_factory=list, init=False)  # from making the inverse

    @cached_property
    def chain(self) -> Chain:
        """Y, on the indices of `grid`."""
        return self._chained(inverse=False)

    @cached_property
    def forward(self) -> Mended:
        """The map from the fixed image's grid to moving points."""
        forward = self._own_forward()
        return without_creases(
            followed_by(forward, self.initial.links)[0] if self.initial else forward
        )

    @cached_property
    def inverse(self) -> Mended:
        """The map from the moving image's grid to fixed points."""
        if self.initial is None:
            return without_creases(self._own_inverse(self.moving))
        own = self._own_inverse(self.domain.image)
        links = [
            *backwards(self.initial.links),
            Link.known(own.linear, lambda: own, self._own_forward),
        ]
        inverse, missed = followed_by(unmoved(self.grid.comm, self.moving), links)
        if missed:
            name = self.initial.name
            self.warnings.append(f"{name} could not be inverted at {missed} voxels; it may fold")
        return without_creases(inverse)

    @cached_property
    def regularity(self) -> Regularity:
        """That of the exported map."""
        return regularity(self.forward.mapping)

    def on_solve_grids(self) -> dict[str, Placed]:
        """The velocities in millimetres along the grids' axes, F in that frame, and any weight."""
        return ({"weight": self.weight} if self.weight else {}) | {
            name: Placed(Field(grid.layout, block), self._geometry(grid))
            for name, grid, block in self._stored()
        }

    def velocity_gap(self, foreground: Field) -> dict[str, float]:
        """The distance in voxels between the chain and the flow of its nearest velocity."""
        if len(self.velocities) < 2:
            return {"mean": 0.0, "max": 0.0}
        grid, layout = self.grid, foreground.layout
        count = total(grid.comm, foreground.values)
        stride = ceil((count / limits.GAP_POINTS) ** (1 / grid.ndim))
        kept = [np.flatnonzero(index % stride == 0) for index in layout.indices()]
        places = np.nonzero(foreground.values[np.ix_(*kept)])
        voxels = np.array([i[k][p] for i, k, p in zip(layout.indices(), kept, places, strict=True)])
        to_voxels = inv(self.domain.image.matrix) @ self._geometry(grid).matrix
        points = transform(inv(to_voxels), voxels.astype(float))
        gaps = distance_to_flow(self.chain, self._nearest_velocity, points, to_voxels)
        mean = total(grid.comm, gaps) / max(total(grid.comm, gaps.size), 1)
        return {"mean": mean, "max": max(extent(grid.comm, gaps)[1], 0.0)}

    def _chained(self, *, inverse: bool) -> Chain:
        """Y or its inverse. A symmetric solve has made the outer half of either."""
        velocities, grid = self.velocities, self.grid
        of_halves = self.is_symmetric and not self.is_stationary
        chain_of = partial(chained, precise=self.is_stationary, of_halves=of_halves)
        if self.sides and of_halves:
            half = velocities[: len(velocities) // 2]
            other = half if inverse else ((own, -values) for own, values in half)
            return self.sides[inverse].following(chain_of(other, grid, inverse=True))
        if self.sides and not inverse:
            return self.sides[0]
        return chain_of(velocities, grid, inverse=inverse)

    def _own_forward(self) -> Mapping:
        """A ∘ Y."""
        box = self._geometry(self.grid).matrix
        steps = inv(box), partial(self._faded, self.chain, 0), self.linear @ box
        return Mapping.tabulated(self.grid.comm, self.domain.image, self.linear, steps)

    def _own_inverse(self, geometry: Geometry) -> Mapping:
        """Y⁻¹ ∘ A⁻¹, by the flows of the negated velocities in the reverse order."""
        grid, box = self.grid, self._geometry(self.grid).matrix
        back = self._chained(inverse=True)
        steps = inv(self.linear @ box), partial(self._faded, back, 1), box
        return Mapping.tabulated(grid.comm, geometry, inv(self.linear), steps)

    def _stored(self) -> Iterator[tuple[str, Grid, Array]]:
        grid, gradient = self.grid, self._deformation_gradient()
        unit = self.domain.units.astype(grid.dtype)
        if self.domain.halfway:
            gradient *= unit[:, None] / unit
        yield "deformation_gradient", grid, gradient
        yield "velocity", grid, self._nearest_velocity * unit
        for index, each in enumerate(self.velocities or [Velocity(grid, grid.zeros(grid.ndim))]):
            yield f"stages/{index:03d}", each.grid, each.values * unit

    def _deformation_gradient(self) -> Array:
        """F = (∇Y)⁻¹."""
        grid = self.grid
        if self.is_stationary:
            half = flow.displacement_at(grid, self.velocities[0].values)
            return flow.deformation_gradient(grid, half)
        gradient = self.chain.map_gradient()
        for rows in grid.layout.row_chunks():
            gradient[:, :, rows] = matrices.inverse(gradient[:, :, rows])
        return gradient

    @cached_property
    def _nearest_velocity(self) -> Array:
        """One velocity whose flow approximates Y."""
        return nearest_velocity(self.velocities, self.grid)

    def _geometry(self, grid: Grid) -> Geometry:
        return self.domain.geometry(grid.shape)

    def _faded(self, chain: Chain, corrections: int, points: Array) -> Array:
        """The chain's map, fading out beyond the padded domain, since cutting it off would fold.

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


def modes_of_stored(velocity: Placed, domain: Domain, grid: Grid) -> Array:
    """The modes on `grid` of a stored velocity, whose domain and axes may be other ones."""
    stored, own = velocity.geometry, domain.geometry(grid.shape)
    sample = Sampler(velocity.field, "cubic", periodic=True)
    to_own_axes = inv(own.matrix[:-1, :-1] / own.spacing) @ (
        stored.matrix[:-1, :-1] / stored.spacing
    )

    def at(rows: slice) -> Array:
        indices = lattice(grid.layout, inv(stored.matrix) @ own.matrix, rows)
        return np.asarray(np.tensordot(to_own_axes, sample(indices), 1) / domain.units)

    return grid.forward(tabulate(grid.layout, at, grid.dtype, (grid.ndim,)).values)
