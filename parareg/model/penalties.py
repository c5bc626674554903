"""Energies ∫ φ(|Lv + offset|²) of the velocity's derivatives: viscosity models and barriers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import prod, sqrt
from typing import Protocol, TypeAlias

import numpy as np

from parareg.model.sobolev import Viscosity
from parareg.spectral.grid import Grid
from parareg.spectral.pointwise import add_product
from parareg.spectral.ranks import Array


@dataclass(frozen=True)
class Rates:
    """A linear operator L. Each row sums terms (weight, component, axis) of weight ∂ᵢvⱼ."""

    rows: tuple[tuple[tuple[float, int, int], ...], ...]
    symbol: Viscosity  # of LᵀL

    @classmethod
    def gradient(cls, ndim: int) -> "Rates":
        """∇v."""
        return cls(tuple(((1.0, j, i),) for j, i in np.ndindex(ndim, ndim)), Viscosity(1, 1))

    @classmethod
    def strain(cls, ndim: int) -> "Rates":
        """The distinct entries of E = (∇v + ∇vᵀ)/2, weighted so that their squares sum to E:E."""
        stretches = [((1.0, i, i),) for i in range(ndim)]
        shears = [((sqrt(0.5), i, j), (sqrt(0.5), j, i)) for i, j in combinations(range(ndim), 2)]
        return cls((*stretches, *shears), Viscosity(0.5, 1))

    @classmethod
    def divergence(cls, ndim: int) -> "Rates":
        """∇·v."""
        return cls((tuple((1.0, i, i) for i in range(ndim)),), Viscosity(0, 1))

    def of(self, grid: Grid, velocity: Array) -> Array:
        """Lv. Collective."""
        rates = grid.zeros(len(self.rows))
        for rate, row in zip(rates, self.rows, strict=True):
            for weight, component, axis in row:
                grid.lines.derivative(velocity[component], axis, total=rate, scale=weight)
        return rates

    def add_transpose(self, grid: Grid, stress: Iterable[Array], force: Array) -> None:
        """Add Lᵀ `stress` to `force`. Collective."""
        for entry, row in zip(stress, self.rows, strict=True):
            for weight, component, axis in row:
                grid.lines.derivative(entry, axis, total=force[component], scale=-weight)


class Profile(Protocol):
    """The density φ(s), for s the squared norm of the rates."""

    def energy(self, s: Array) -> Array:
        """φ."""

    def viscosity(self, s: Array) -> Array:
        """2φ′: the ratio of stress to rate."""

    def hardening(self, s: Array) -> Array:
        """4φ″."""


@dataclass(frozen=True)
class PowerLaw:
    """weight · (s + ε²)^power, less its value at rest."""

    weight: float
    power: float
    epsilon: float

    def energy(self, s: Array) -> Array:
        """φ."""
        rest = self.epsilon**2
        return np.asarray(
            self.weight * rest**self.power * np.expm1(self.power * np.log1p(s / rest))
        )

    def viscosity(self, s: Array) -> Array:
        """2φ′."""
        return np.asarray(2 * self.weight * self.power * (s + self.epsilon**2) ** (self.power - 1))

    def hardening(self, s: Array) -> Array:
        """4φ″."""
        return 2 * (self.power - 1) * self.viscosity(s) / (s + self.epsilon**2)


@dataclass(frozen=True)
class Barrier:
    """weight/2 · max(√s − limit, 0)²."""

    weight: float
    limit: float

    def energy(self, s: Array) -> Array:
        """φ."""
        return np.asarray(self.weight / 2 * np.maximum(np.sqrt(s) - self.limit, 0) ** 2)

    def viscosity(self, s: Array) -> Array:
        """2φ′."""
        return np.asarray(self.weight * (1 - self.limit / np.maximum(np.sqrt(s), self.limit)))

    def hardening(self, s: Array) -> Array:
        """4φ″."""
        beyond = np.maximum(s, self.limit**2)
        return np.asarray(
            self.weight * self.limit / (beyond * np.sqrt(beyond)) * (s > self.limit**2)
        )


@dataclass(frozen=True)
class Quadratic:
    """weight/2 · s, with a weight that varies from place to place."""

    weight: Array

    def energy(self, s: Array) -> Array:
        """φ."""
        return np.asarray(self.weight / 2 * s)

    def viscosity(self, s: Array) -> Array:
        """2φ′."""
        return self.weight

    def hardening(self, s: Array) -> Array:
        """4φ″."""
        return np.zeros_like(s)


class TermValue(Protocol):
    """A term of the objective at one velocity. Every call is collective."""

    value: float
    preconditioned: bool  # whether it enters the image-aware preconditioner

    def add_force(self, force: Array) -> None:
        """Add its gradient to `force`."""

    def add_curvature(self, direction: Array, force: Array, *, exact: bool) -> None:
        """Add its second derivative times `direction` to `force`."""

    def mean_viscosity(self) -> Viscosity:
        """The constant-coefficient operator nearest to that second derivative."""


class Term(Protocol):
    """A term of the objective that needs no transport."""

    def at(self, grid: Grid, velocity: Array) -> TermValue:
        """Evaluate it. Collective."""


Offset: TypeAlias = Array | float


@dataclass(frozen=True)
class Penalty:
    """One such energy. It enters the image-aware preconditioner if it is `preconditioned`."""

    rates: Rates
    profile: Profile
    offset: Offset | None = None
    preconditioned: bool = True

    def offset_by(self, rates: Array) -> "Penalty":
        """The same energy of Lv + `rates`, where those are what other motion has spent already."""
        return replace(self, offset=rates if self.offset is None else rates + self.offset)

    def at(self, grid: Grid, velocity: Array) -> "PenaltyValue":
        """Evaluate it. Collective."""
        return PenaltyValue(self, grid, velocity)


def shear(ndim: int, beta_v: float, nu: float, epsilon: float) -> Penalty:
    """The nonlinear Stokes model: ν > 1 promotes shear, and ν < 1 resists it."""
    law = PowerLaw(beta_v * 2 * nu / (nu + 1), (1 + nu) / (2 * nu), epsilon)
    return Penalty(Rates.strain(ndim), law)


def total_variation(ndim: int, beta_v: float, epsilon: float) -> Penalty:
    """The total variation of the velocity."""
    return Penalty(Rates.gradient(ndim), PowerLaw(beta_v, 0.5, epsilon))


def strain_barrier(ndim: int, weight: float, limit: float) -> Penalty:
    """Resists strain rates beyond `limit`, which the grid could not resolve."""
    return Penalty(Rates.strain(ndim), Barrier(weight, limit), preconditioned=False)


def local_penalty(ndim: int, weight: Array) -> Penalty:
    """Resists all strain where `weight` is not zero."""
    return Penalty(Rates.strain(ndim), Quadratic(weight))


def divergence_bounds(
    ndim: int, weight: float, low: float, high: float, multiplier: Offset = 0.0
) -> Penalty:
    """The augmented Lagrangian of low ≤ ∇·v ≤ high. Its stress is the next multiplier."""
    offset = multiplier / weight - (low + high) / 2
    return Penalty(Rates.divergence(ndim), Barrier(weight, (high - low) / 2), offset)


class PenaltyValue:
    """A penalty at one velocity, with its derivatives. Every call is collective."""

    def __init__(self, penalty: Penalty, grid: Grid, velocity: Array) -> None:
        self.penalty, self._grid, self.preconditioned = penalty, grid, penalty.preconditioned
        self._rates = penalty.rates.of(grid, velocity)
        if penalty.offset is not None:
            self._rates += penalty.offset
        self._squares = self._contract(self._rates)
        self.value = grid.integral(penalty.profile.energy(self._squares))

    def stress(self) -> Array:
        """The energy's derivative by the rates."""
        return np.asarray(self._viscosity * self._rates)

    def add_force(self, force: Array) -> None:
        """Add the energy's gradient to `force`."""
        if self._active:
            stress = (self._viscosity * rate for rate in self._rates)  # one at a time
            self.penalty.rates.add_transpose(self._grid, stress, force)

    def add_curvature(self, direction: Array, force: Array, *, exact: bool = True) -> None:
        """Add the second derivative times `direction` to `force`.

        Unless `exact`, softening is left out: that model lies above the energy, so its steps
        do not overshoot.
        """
        if not self._active:
            return
        stress = self.penalty.rates.of(self._grid, direction)
        hardening = self._hardening if exact else np.maximum(self._hardening, 0)
        along = hardening * self._contract(stress)
        stress *= self._viscosity
        for entry, rate in zip(stress, self._rates, strict=True):
            add_product(entry, 1.0, along, rate)
        self.penalty.rates.add_transpose(self._grid, stress, force)

    def mean_viscosity(self) -> Viscosity:
        """The constant-coefficient operator nearest to the second derivative."""
        rates = self.penalty.rates
        stiff = self._viscosity + np.maximum(self._hardening, 0) * self._squares / len(rates.rows)
        mean = self._grid.total(stiff) / prod(self._grid.shape)
        return Viscosity(mean * rates.symbol.across, mean * rates.symbol.along)

    @cached_property
    def _viscosity(self) -> Array:
        return self.penalty.profile.viscosity(self._squares)

    @cached_property
    def _hardening(self) -> Array:
        return self.penalty.profile.hardening(self._squares)

    @cached_property
    def _active(self) -> bool:
        return self._grid.total(float(self._viscosity.any())) > 0

    def _contract(self, rates: Array) -> Array:
        product = self._grid.zeros()
        for own, other in zip(self._rates, rates, strict=True):
            add_product(product, 1.0, own, other)
        return product
