"""The landmark penalty: a term of the objective with an exact gradient, and no interpolation.

A point moves by about the velocity at the middle of its path. That velocity is an inner product
with a narrow bump, so the term is quadratic.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from parareg.model.sobolev import Viscosity
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


class LandmarkPenalty:
    """weight/2 Σ |v(pᵢ) − wᵢ|², for (d, n) `places` in a grid's indices and `wanted` velocities."""

    def __init__(self, grid: Grid, places: Array, wanted: Array, weight: float) -> None:
        self.grid, self.wanted, self.weight = grid, wanted, weight
        nearest = np.rint(places).astype(np.intp)
        t = places - nearest
        bumps = np.stack([(0.5 - t) ** 2 / 2, 0.75 - t**2, (0.5 + t) ** 2 / 2])  # B-splines
        start, sides = (
            np.c_[list(x)] for x in ([s.start for s in grid.layout.box], grid.local_shape)
        )
        points, cells, shares = [], [], []
        for corner in product(range(3), repeat=grid.ndim):
            own = (nearest + np.c_[list(corner)] - 1) % np.c_[list(grid.shape)] - start
            (kept,) = np.nonzero(((own >= 0) & (own < sides)).all(axis=0))
            points.append(kept)
            cells.append(own[:, kept])
            shares.append(bumps[corner, range(grid.ndim)].prod(axis=0)[kept])
        self._points, self._shares = np.concatenate(points), np.concatenate(shares)
        self._cells = tuple(np.concatenate(cells, axis=1))

    def at(self, grid: Grid, velocity: Array) -> "_LandmarkValue":
        """Evaluate the term. Collective."""
        gaps = self.read(velocity) - self.wanted
        return _LandmarkValue(self, gaps, self.weight / 2 * float(np.sum(gaps**2)))

    def read(self, velocity: Array) -> Array:
        """The velocity at the places. Collective."""
        count = self.wanted.shape[1]
        own = [np.bincount(self._points, v[self._cells] * self._shares, count) for v in velocity]
        return self.grid.reduce(own)

    def add_transpose(self, gaps: Array, force: Array) -> None:
        """Add the weight times the transpose of `read` to `force`."""
        scale = self.weight / self.grid.cell_volume
        for part, gap in zip(force, gaps, strict=True):
            np.add.at(part, self._cells, scale * self._shares * gap[self._points])


@dataclass
class _LandmarkValue:
    penalty: LandmarkPenalty
    gaps: Array
    value: float
    preconditioned: bool = True

    def add_force(self, force: Array) -> None:
        self.penalty.add_transpose(self.gaps, force)

    def add_curvature(self, direction: Array, force: Array, *, exact: bool) -> None:
        self.penalty.add_transpose(self.penalty.read(direction), force)

    def mean_viscosity(self) -> Viscosity:
        return Viscosity()
