"""Approximate inverse Hessians that need no transport solve. Every call is collective."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

from parareg.model.penalties import Load
from parareg.model.sobolev import Sobolev, Viscosity
from parareg.model.tape import Blocks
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
        self._entries = grid.zeros(len(self._pairs))

    def collect(
        self, records: Iterable[Blocks], steps: int, stiffness: Array | float
    ) -> Iterator[Blocks]:
        """Pass the records on, averaging a few of them, weighted by the distance's stiffness."""
        samples = min(steps, self.model.samples_in_time)
        chosen = {int((i + 0.5) * steps / samples) for i in range(samples)}
        for step, record in enumerate(records):
            if step in chosen:
                for entry, (i, j) in zip(self._entries, self._pairs, strict=True):
                    add_product(entry, self.model.share / samples, record[i], record[j])
            yield record
        self._entries *= stiffness
        damping = self.model.damping * self.mean(self._grid)
        for entry, (i, j) in zip(self._entries, self._pairs, strict=True):
            if i == j:
                entry += damping

    def add_force(self, direction: Array, force: Array) -> None:
        """Add G `direction` to `force`."""
        for entry, (i, j) in zip(self._entries, self._pairs, strict=True):
            add_product(force[i], 1.0, entry, direction[j])
            if i != j:
                add_product(force[j], 1.0, entry, direction[i])

    def mean(self, grid: Grid) -> float:
        """The mean eigenvalue over the box."""
        diagonal = (e for e, (i, j) in zip(self._entries, self._pairs, strict=True) if i == j)
        return sum(map(grid.integral, diagonal)) / (grid.ndim * grid.volume)


class Preconditioner:
    """Inverts B = R″ + G by a few CG steps, or without `edges`, R″'s Fourier symbol."""

    def __init__(
        self, grid: Grid, sobolev: Sobolev, loads: Sequence[Load], edges: EdgeTensor | None
    ) -> None:
        self._grid, self._sobolev, self._edges = grid, sobolev, edges
        self._loads = [load for load in loads if load.penalty.preconditioned]
        means = [load.mean_viscosity() for load in self._loads]
        self._viscosity = Viscosity(sum(m.across for m in means), sum(m.along for m in means))
        self._spectral = sobolev.inverse(self._viscosity, edges.mean(grid) if edges else 0.0)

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
        return self._sobolev.admissible(self._grid.forward(force)) + self._sobolev(direction)

    def _local_force(self, velocity: Array) -> Array:
        force = self._grid.zeros(self._grid.ndim)
        if self._edges:
            self._edges.add_force(velocity, force)
        for load in self._loads:
            load.add_curvature(velocity, force, exact=False)
        return force
