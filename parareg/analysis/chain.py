"""The map of several velocities, one after another, on a periodic box. All collective."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import inf, prod

import numpy as np

from parareg.analysis import flow, matrices
from parareg.analysis.points import lattice, tabulate, transform
from parareg.model.transport import transport_rate
from parareg.spectral.field import Layout, Shape
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array
from parareg.spectral.resample import resample
from parareg.spectral.sampler import Sampler

_CFL = 2.5  # a displacement is far smoother than an image,
_ONE_STEP_RATE = 10.0  # and a single step of it cannot be unstable
_GENTLE_RATE = 16.0  # up to here, a velocity's own grid resolves its whole map


@dataclass(frozen=True)
class Chain:
    """Displacements that move a point in turn. Points and `links` are in `grid`'s indices."""

    grid: Grid
    links: tuple[Sampler, ...] = ()
    reach: float = 0.0  # no component of a point moves further, in the box's units
    # A large, lone velocity is integrated as the solver transports it, and never merged into one
    # link, since its map has finer detail than its grid resolves.
    precise: bool = False
    of_halves: bool = False  # Each velocity is half of a stage's, as in a symmetric solve.

    def after(self, velocity: Array) -> "Chain":
        """Y ∘ y, for this map Y and the velocity's map y."""
        links, reach = self._links_of(velocity)
        return replace(self, links=(*links, *self.links), reach=self.reach + reach)

    def before(self, velocity: Array) -> "Chain":
        """y ∘ Y."""
        links, reach = self._links_of(velocity)
        return replace(self, links=(*self.links, *links), reach=self.reach + reach)

    def following(self, first: "Chain") -> "Chain":
        """Y ∘ Z, for another map Z on the same grid."""
        return replace(self, links=(*first.links, *self.links), reach=self.reach + first.reach)

    def on(self, finer: Grid) -> "Chain":
        """The same map as one link on a grid over the same box, which resolves it better."""
        if finer is self.grid:
            return self
        if not self.links:
            return replace(self, grid=finer)
        displacement = self.displacement(finer)
        in_units = displacement * np.reshape(finer.spacing, (-1, *(1,) * finer.ndim))
        reach = finer.largest(in_units)
        link = Sampler.spline(finer, displacement)
        return Chain(finer, (link,), reach, of_halves=self.of_halves)

    def __call__(self, points: Array) -> Array:
        """Move this rank's (d, ...) float64 `points` in place, and return them."""
        for link in self.links:
            link.displace(points)
        return points

    def displacement(self, target: Grid) -> Array:
        """Y − x on a grid over the same box, in that grid's cells."""
        to_own = between(target.shape, self.grid.shape)
        back, start = between(self.grid.shape, target.shape), -np.eye(target.ndim + 1)
        start[:, -1] = back[:, -1]

        def at(rows: slice) -> Array:
            moved = self(lattice(target.layout, to_own, rows))
            return lattice(target.layout, start, rows, (back[:-1, :-1], moved), target.dtype)

        return tabulate(target.layout, at, target.dtype, (target.ndim,)).values

    def map_gradient(self) -> Array:
        """∇Y on the chain's own grid."""
        displacement = self.displacement(self.grid)
        for part, spacing in zip(displacement, self.grid.spacing, strict=True):
            part *= spacing
        return matrices.add_identity(self.grid.gradient(displacement))

    def warp(self, images: Sequence[Sampler], layout: Layout, start: Shape) -> tuple[Array, Array]:
        """Each image ∘ Y, and Y − x in cells, on a part of the grid that begins at `start`."""
        shift, ndim = np.eye(len(start) + 1), len(start)
        shift[:-1, -1] = start

        def at(rows: slice) -> Array:
            points = self(lattice(layout, shift, rows))
            values = np.empty((ndim + len(images), *points.shape[1:]), self.grid.dtype)
            values[:ndim] = lattice(layout, -shift, rows, (np.eye(ndim), points), values.dtype)
            for value, image in zip(values[ndim:], images, strict=True):
                value[...] = image(points)
            return values

        both = tabulate(layout, at, self.grid.dtype, (ndim + len(images),)).values
        return both[ndim:], both[:ndim]

    def _links_of(self, velocity: Array) -> tuple[tuple[Sampler, ...], float]:
        """RK2 to time ½, twice; or, for half of a slow stage, to time 1 in as long a step."""
        grid = self.grid
        rate = transport_rate(grid, velocity)
        if self.of_halves and rate <= _ONE_STEP_RATE / 2:
            whole = flow.displacement_at(grid, velocity, 1, _ONE_STEP_RATE)
            return (Sampler.spline(grid, flow.in_cells_of(whole, grid)),), grid.largest(whole)
        cfl = _CFL if rate > _ONE_STEP_RATE else _ONE_STEP_RATE
        half = flow.displacement_at(grid, velocity, cfl=1.0 if self.precise else cfl)
        reach = 2 * grid.largest(half)
        half = flow.in_cells_of(half, grid)
        link = Sampler.spline(grid, half)
        if self.precise or rate > _GENTLE_RATE:
            return (link, link), reach
        for rows in grid.layout.row_chunks():
            step = np.eye(grid.ndim), half[:, rows]
            half[:, rows] += link(lattice(grid.layout, np.eye(grid.ndim + 1), rows, step))
        del link
        return (Sampler.spline(grid, half),), reach


def between(source: Shape, target: Shape) -> Array:
    """The matrix from one grid's indices to another's, over the same box."""
    ratio = np.divide(target, source)
    matrix = np.diag([*ratio, 1.0])
    matrix[:-1, -1] = (ratio - 1) / 2
    return matrix


def chained(
    stages: Iterable[tuple[Grid, Array]],
    last: Grid,
    *,
    inverse: bool = False,
    precise: bool = False,
    of_halves: bool = False,
) -> Chain:
    """y₁ ∘ y₂ ∘ … for velocities on their grids, or its inverse; on the grid `last`."""
    whole = identity = Chain(last, precise=precise, of_halves=of_halves)
    for run, rises in _runs(stages):
        chain = identity
        for grid, velocity in run:
            chain, signed = chain.on(grid), -velocity if inverse else velocity
            chain = chain.after(signed) if rises != inverse else chain.before(signed)
        chain = chain.on(last)
        whole = chain.following(whole) if inverse else whole.following(chain)
    return whole


def nearest_velocity(stages: Iterable[tuple[Grid, Array]], last: Grid) -> Array:
    """One velocity on the grid `last` whose flow approximates y₁ ∘ y₂ ∘ …."""

    def on(grid: Grid, own: Grid, velocity: Array) -> Array:
        return velocity if own is grid else resample(velocity, own, grid)

    whole = None
    for ((grid, nearest), *later), rises in _runs(stages):
        for finer, velocity in later:
            both = on(finer, grid, nearest), velocity
            grid, nearest = finer, with_bracket(finer, *(both if rises else both[::-1]))
        nearest = on(last, grid, nearest)
        whole = nearest if whole is None else with_bracket(last, whole, nearest)
    return last.zeros(last.ndim) if whole is None else whole


def _runs(stages: Iterable[tuple[Grid, Array]]) -> list[tuple[list[tuple[Grid, Array]], bool]]:
    """The stages in runs whose grids get finer or get coarser, and whether they get finer.

    Each run is listed from coarse to fine, since a map would lose its detail on a coarser grid.
    """
    runs: list[tuple[list[tuple[Grid, Array]], bool]] = []
    rises, before = False, inf
    for grid, velocity in stages:
        size = prod(grid.shape)
        if not runs or (size != before and (size > before) != rises):
            runs.append(([], rises := not rises))
        runs[-1][0].insert(len(runs[-1][0]) if rises else 0, (grid, velocity))
        before = size
    return runs


def with_bracket(grid: Grid, total: Array, velocity: Array) -> Array:
    """One velocity whose flow approximates that of V composed with that of v.

    It is V + v − (∇V v − ∇v V)/2, the Baker-Campbell-Hausdorff formula to second order.
    """
    combined = total + velocity
    for part, old, new in zip(combined, total, velocity, strict=True):
        grid.lines.advect(old, velocity, part, -0.5)
        grid.lines.advect(new, total, part, 0.5)
    return combined


def distance_to_flow(chain: Chain, velocity: Array, points: Array, to_voxels: Array) -> Array:
    """How far from the chain's image of each point the flow of one velocity takes it."""
    grid = chain.grid
    speed = Sampler.spline(grid, flow.in_cells_of(velocity, grid))
    steps = 4 + int(min(transport_rate(grid, velocity) / _GENTLE_RATE, 100))
    ends = points.copy()
    for _ in range(steps):  # RK4 along the paths
        slopes = [speed(ends) / steps]
        for share in (0.5, 0.5, 1):
            slopes.append(speed(ends - share * slopes[-1]) / steps)
        ends -= np.tensordot([1 / 6, 1 / 3, 1 / 3, 1 / 6], slopes, 1)
    gaps = transform(to_voxels, ends) - transform(to_voxels, chain(points.copy()))
    return np.asarray(np.linalg.norm(gaps, axis=0))
