"""The reduced objective J(v) = D(m(1)) + R(v), on the Fourier modes of the velocity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from parareg.model.penalties import Term, TermValue
from parareg.model.preconditioner import EdgeModel, EdgeTensor, Preconditioner
from parareg.model.sobolev import Sobolev
from parareg.model.stepping import Stepping
from parareg.model.tape import Storage
from parareg.model.track import Channel, Tracks, distance_after
from parareg.model.transport import transport_rate
from parareg.spectral.grid import Grid
from parareg.spectral.pointwise import along
from parareg.spectral.ranks import Array

_RINGING = 0.5  # how far beyond [0, 1] a stable solve may take the image
_NO_CURE = 0.9  # more time steps must shrink a greater excursion to this share
_HOPELESS = 100.0
_MOST_REPEATS = 4
# A trial may add this much to the transport rate, or double it: some ten cells of motion.
_BOLDEST_RATE = 32.0
# The step count moves J by about 0.1%, so a relative decrease beyond this is real in any case.
_CLEAR_DECREASE = 5e-3


@dataclass
class Work:
    """Counts of the expensive operations."""

    pde_solves: int = 0
    hessian_products: int = 0


class Past(NamedTuple):
    """The quadratic regulariser at the sum V of earlier velocities: R(V + v) needs no more."""

    energy: float
    gradient: Array  # as Fourier modes


@dataclass
class Objective:
    """The problem on one grid. Every call is collective, and none leaves a current point."""

    grid: Grid
    channels: Sequence[Channel]
    sobolev: Sobolev
    storage: Storage
    penalties: Mapping[str, Term] = field(default_factory=dict)
    stepping: Stepping = field(default_factory=Stepping)
    work: Work = field(default_factory=Work)
    exact_hessian: bool = False
    edge_model: EdgeModel | None = None  # without one, the preconditioner is the regulariser's
    past: Past | None = None
    edges: EdgeTensor | None = None  # if they are the same at every velocity, as in a short stage

    def inner(self, a: Array, b: Array) -> float:
        """The L² inner product of two velocities."""
        return self.grid.mode_inner(a, b)

    def rate(self, velocity: Array) -> float:
        """The transport rate, over the time for which each image is transported."""
        return transport_rate(self.grid, velocity) * self.channels[0].times[0]

    def evaluate(self, x: Array, steps: int = 0, velocity: Array | None = None) -> "Evaluation":
        """J at the admissible modes `x`, in `steps` time steps if given and stable."""
        velocity = self.grid.backward(x) if velocity is None else velocity
        rate = self.rate(velocity)
        point = Evaluation(self, x, velocity, rate, steps or self.stepping.steps(rate))
        if self.stepping.fixed_steps:
            if point.excursion > _RINGING:
                self.stepping.note_blow_up(rate)
                point.value = inf
            return point
        for _ in range(_MOST_REPEATS):
            if point.excursion <= _RINGING:
                break
            point.release()
            excursion, fewer = point.excursion, point.steps
            point = Evaluation(self, x, velocity, rate, self.stepping.more_steps(fewer))
            if isfinite(excursion) and point.excursion > _NO_CURE * excursion:
                break  # the grid is too coarse for this flow, and its mismatch will tell
            self.stepping.learn(rate, point.steps)
        return point

    def line(self, origin: "Evaluation", direction: Array) -> "Ray":
        """The objective along a ray. `origin` gives up its trajectory."""
        self.stepping.check(origin.rate)
        origin.release()
        origin.rest()
        return Ray(self, origin, direction)


class Evaluation:
    """The objective at one velocity. It owns the trajectories that its derivatives need."""

    def __init__(
        self, objective: Objective, x: Array, velocity: Array, rate: float, steps: int
    ) -> None:
        self.x, self.velocity, self.rate, self.steps = x, velocity, rate, steps
        self._objective, grid, channels = objective, objective.grid, objective.channels
        storage = objective.storage
        # The exact Hessian records a second, joint solve beside this one.
        capacity = storage.capacity / (3 if objective.exact_hessian else 1)
        objective.work.pde_solves += 1
        self._tracks = Tracks(channels, grid, velocity, steps, storage, capacity)
        self.images = self._tracks.images[0]  # of the main pair
        ranges = (grid.extent(image) for images in self._tracks.images for image in images)
        self.excursion = max(max(-low, high - 1) for low, high in ranges)
        if self.excursion > _HOPELESS:
            self.value = self.excursion = inf
            return
        self._terms: dict[str, TermValue] | None = None
        self.regularization = objective.inner(x, objective.sobolev(x)) / 2
        self.regularization += sum(term.value for term in self.terms.values())
        if objective.past:
            self.regularization += objective.past.energy + objective.inner(
                x, objective.past.gradient
            )
        distances = self._tracks.distances()
        self.distance, self.main_distance = sum(distances), distances[0]
        self.value = self.distance + self.regularization
        self._edges = objective.edges

    def release(self) -> None:
        """Drop the trajectories, and with them the Hessian. A gradient already computed stays."""
        vars(self).pop("_tracks", None)

    def lighten(self) -> None:
        """Keep only the gradient and the preconditioner, which are all that L-BFGS needs."""
        _ = self._preconditioner
        self.release()
        self._terms = None

    def rest(self) -> None:
        """Drop what the penalties can compute again, to make room for another point."""
        self._terms = None
        vars(self).pop("_preconditioner", None)

    @property
    def terms(self) -> dict[str, TermValue]:
        """The values of the penalties, by name. They need no transport."""
        if self._terms is None:
            grid, penalties = self._objective.grid, self._objective.penalties
            self._terms = {name: each.at(grid, self.velocity) for name, each in penalties.items()}
        return self._terms

    @cached_property
    def gradient(self) -> Array:
        """The exact gradient of the discrete objective, by one adjoint solve."""
        objective, collecting = self._objective, None
        if objective.edge_model and not objective.edges:
            self._edges = collecting = EdgeTensor(objective.grid, objective.edge_model)
        objective.work.pde_solves += 1
        force = objective.grid.zeros(objective.grid.ndim)
        self._tracks.add_force(force, collecting)
        if collecting:
            collecting.finish()
        for term in self.terms.values():
            term.add_force(force)
        gradient = self._to_modes(force, self.x)
        if objective.past:
            gradient += objective.past.gradient
        return gradient

    def hessian(self, direction: Array) -> Array:
        """The Gauss-Newton or the exact Hessian times `direction`, by two transport solves."""
        objective, exact = self._objective, self._objective.exact_hessian
        objective.work.hessian_products += 1
        objective.work.pde_solves += 2
        velocity = objective.grid.backward(direction)
        force = np.zeros_like(velocity)
        self._tracks.add_curvature(velocity, force, exact=exact)
        for term in self.terms.values():
            term.add_curvature(velocity, force, exact=exact)
        return self._to_modes(force, direction)

    def precondition(self, residual: Array) -> Array:
        """An approximate inverse Hessian times `residual`."""
        return self._preconditioner(residual)

    def expected_curvature(self, direction: Array) -> float:
        """⟨d, B d⟩ for the matrix B that `precondition` inverts."""
        return self._preconditioner.curvature(direction)

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        _ = self.gradient  # its sweep collects the edges
        return Preconditioner(
            self._objective.grid, self._objective.sobolev, self.terms.values(), self._edges
        )

    def _to_modes(self, force: Array, x: Array) -> Array:
        """The admissible part of `force`, plus the quadratic regulariser's at `x`."""
        return self._objective.sobolev.gradient(self._objective.grid.forward(force), x)


class Ray:
    """The objective along a ray. Its step count changes only after a blow-up."""

    def __init__(self, objective: Objective, origin: Evaluation, direction: Array) -> None:
        self._objective, self._origin, self._direction = objective, origin, direction
        self._velocity = objective.grid.backward(direction)
        boldest = max(_BOLDEST_RATE, origin.rate)
        self.longest_step = boldest / max(objective.rate(self._velocity), boldest)
        # The rate is convex, so the ends of the ray bound it.
        end = objective.rate(along(origin.velocity, self.longest_step, self._velocity))
        self._rate, self._steps = max(origin.rate, end), origin.steps
        self._origin_values = {origin.steps: origin.value}

    def at(self, step: float) -> Evaluation:
        """The point `step` directions from the origin."""
        x = along(self._origin.x, step, self._direction)
        velocity = along(self._origin.velocity, step, self._velocity)
        steps = self._objective.stepping.steps(self._rate, self._origin.steps)
        point = self._objective.evaluate(x, steps, velocity)
        self._steps = point.steps
        return point

    def decrease(self, value: float) -> float:
        """How far `value` lies below the origin's, evaluated again if the step count matters."""
        origin, objective = self._origin, self._objective
        if abs(origin.value - value) > _CLEAR_DECREASE * abs(origin.value):
            return origin.value - value
        if self._steps not in self._origin_values:
            objective.work.pde_solves += 1
            distance = distance_after(
                objective.channels, objective.grid, origin.velocity, self._steps
            )
            self._origin_values[self._steps] = distance + origin.regularization
        return self._origin_values[self._steps] - value
