"""Approximate inverse Hessians that need no transport solve. Every call is collective."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from parareg.model import _fused
from parareg.model.penalties import TermValue
from parareg.model.sobolev import Sobolev, Viscosity
from parareg.model.tape import Blocks
from parareg.model.transport import per_image
from parareg.optimize.krylov import conjugate_gradients
from parareg.spectral.grid import Grid
from parareg.spectral.pointwise import add_product
from parareg.spectral.ranks import Array


class EdgeModel(NamedTuple):
    """How the image's edges enter the preconditioner, and how well that is inverted."""

    samples_in_time: int
    share: float  # of G that counts
    damping: float  # of G's mean, added everywhere
    tolerance: float
    iterations: int


class EdgeTensor:
    """The time average G of ∇m ∇mᵀ: how firmly the image's edges hold the velocity."""

    def __init__(self, grid: Grid, model: EdgeModel) -> None:
        self.model = model
        self._pairs = list(combinations_with_replacement(range(grid.ndim), 2))
        self._grid = grid
        self.mean = 0.0  # eigenvalue, over the box
        self._entries = grid.zeros(len(self._pairs))

    def add(self, gradient: Blocks, diagonal: Array | float, share: float = 1.0) -> None:
        """Add the edges of an image at one time, weighted by its distance's diagonal."""
        held = [slope * diagonal for slope in gradient[: self._grid.ndim]]
        for entry, (i, j) in zip(self._entries, self._pairs, strict=True):
            add_product(entry, share * self.model.share, held[i], gradient[j])

    def collect(
        self, records: Iterable[Blocks], steps: int, diagonals: Sequence[Array | float]
    ) -> Iterator[Blocks]:
        """Pass the records on, and add the average of a few. Each image has its own diagonal."""
        samples = min(steps, self.model.samples_in_time)
        chosen = {int((i + 0.5) * steps / samples) for i in range(samples)}
        for step, record in enumerate(records):
            if step in chosen:
                for own, diagonal in zip(per_image(record), diagonals, strict=True):
                    self.add(own, diagonal, 1 / samples)
            yield record

    def finish(self) -> None:
        """Add the damping, after all edges."""
        mean = self._mean()
        damping, self.mean = self.model.damping * mean, (1 + self.model.damping) * mean
        for entry, (i, j) in zip(self._entries, self._pairs, strict=True):
            if i == j:
                entry += damping

    def force(self, direction: Array) -> Array:
        """G `direction`."""
        force = np.empty_like(direction)
        _fused.tensor_product(force, self._entries, direction)
        return force

    def _mean(self) -> float:
        diagonal = (e for e, (i, j) in zip(self._entries, self._pairs, strict=True) if i == j)
        return sum(map(self._grid.integral, diagonal)) / (self._grid.ndim * self._grid.volume)


class Preconditioner:
    """Inverts B = R″ + G by a few CG steps, or without `edges`, R″'s Fourier symbol."""

    def __init__(
        self, grid: Grid, sobolev: Sobolev, terms: Iterable[TermValue], edges: EdgeTensor | None
    ) -> None:
        self._grid, self._sobolev, self._edges = grid, sobolev, edges
        self._terms = [term for term in terms if term.preconditioned]
        means = [term.mean_viscosity() for term in self._terms]
        self._viscosity = Viscosity(sum(m.across for m in means), sum(m.along for m in means))
        self._spectral = sobolev.inverse(self._viscosity, edges.mean if edges else 0.0)

    def __call__(self, residual: Array) -> Array:
        """B⁻¹ `residual`, roughly."""
        if self._edges is None:
            return self._spectral(residual)
        return conjugate_gradients(
            self._product,
            residual,
            self._spectral,
            self._grid.mode_inner,
            self._edges.model.tolerance,
            self._edges.model.iterations,
        ).x

    def curvature(self, direction: Array) -> float:
        """⟨d, B d⟩."""
        grid = self._grid
        if self._edges is None:
            return grid.mode_inner(direction, self._sobolev.shifted(self._viscosity)(direction))
        velocity = grid.backward(direction)
        local = grid.inner(velocity, self._local_force(velocity))
        return local + grid.mode_inner(direction, self._sobolev(direction))

    def _product(self, direction: Array) -> Array:
        force = self._local_force(self._grid.backward(direction))
        return self._sobolev.gradient(self._grid.forward(force), direction)

    def _local_force(self, velocity: Array) -> Array:
        force = self._edges.force(velocity) if self._edges else np.zeros_like(velocity)
        for term in self._terms:
            term.add_curvature(velocity, force, exact=False)
        return force
