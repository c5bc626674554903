"""The optimisation of one stage, by L-BFGS or by a Newton-Krylov method. Collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, isfinite, sqrt
from typing import NamedTuple, cast

from parareg.errors import RunError
from parareg.model.objective import Evaluation, Objective
from parareg.model.penalties import PenaltyValue
from parareg.optimize.lbfgs import LBFGS
from parareg.optimize.newton import NewtonKrylov
from parareg.optimize.problem import StopReason
from parareg.settings.options import Settings
from parareg.settings.tuning import solver as tuning
from parareg.solve.level import Level
from parareg.solve.state import Iteration, Outcome, Progress, Unknowns
from parareg.spectral.ranks import Array


class Limits(NamedTuple):
    """How many iterations a stage takes, those before a checkpoint included."""

    fewest: int
    most: int
    gives_up: Callable[[int], bool] = lambda _: False  # is asked with the iterations done
    rate: float = inf  # A velocity that transports faster than this has run away.


class Distances(NamedTuple):
    """The weighted distance of all image pairs together, and the main pair's part of it."""

    total: float
    main: float


@dataclass(frozen=True)
class Statistics:
    """What an optimisation returns. The velocity that it found is in the unknowns."""

    outcome: Outcome
    iterations: int
    before: Distances  # at zero velocity, or where a stage that was not resumed began
    after: Distances
    regularization: float
    multiplier: Array | None  # the next Lagrange multiplier of the bounds, if there are any


@dataclass(frozen=True)
class Optimisation:
    """Lowers `objective`, and keeps `progress` and `unknowns` fit for a checkpoint."""

    level: Level
    objective: Objective
    settings: Settings
    progress: Progress
    unknowns: Unknowns
    levels: int

    def run(self, limits: Limits, report: Callable[[Iteration], None]) -> Statistics:
        """Iterate until the gradient is small or a limit is met, and `report` each iteration."""
        progress, unknowns = self.progress, self.unknowns
        with progress.timed():
            optimizer = self._optimizer()
            outcome, reason = self._outcome(optimizer.point), StopReason.ITERATION_LIMIT
            before = self._at_rest() if progress.stage_iterations else _distances(optimizer.point)
        while True:
            done, met = progress.stage_iterations, outcome.gradient_rel <= self.settings.tolerance
            converged = met and done >= limits.fewest and not self._on_plateau()
            is_spent = done >= limits.most or optimizer.point.rate > limits.rate
            if converged or is_spent or limits.gives_up(done):
                break
            with progress.timed():
                if (step := optimizer.step()) is None:
                    reason = StopReason.LINE_SEARCH_FAILED
                    break
                outcome = self._outcome(optimizer.point)
                unknowns.modes, progress.time_steps = optimizer.point.x, optimizer.point.steps
                if isinstance(optimizer, LBFGS):
                    unknowns.memory = list(optimizer.pairs)
                    optimizer.point.lighten()
            progress.history.append(self._row(optimizer.point, outcome, *step))
            report(progress.history[-1])
        point = optimizer.point
        progress.stepping.check(point.rate)
        bounded = "bounds" in self.objective.penalties
        return Statistics(
            replace(outcome, stop_reason=StopReason.GRADIENT_TOLERANCE if met else reason),
            progress.stage_iterations,
            before,
            _distances(point),
            point.regularization,
            cast(PenaltyValue, point.terms["bounds"]).stress()[0] if bounded else None,
        )

    def _optimizer(self) -> LBFGS[Evaluation] | NewtonKrylov[Evaluation]:
        unknowns = self.unknowns
        point = self.objective.evaluate(unknowns.modes, self.progress.time_steps)
        if not isfinite(point.value):
            self.progress.stepping.check(point.rate, blew_up=True)
            raise RunError("the transport is unstable at any time step; raise --beta-v")
        if self.settings.optimizer == "lbfgs":
            point.lighten()
            return LBFGS(self.objective, point, unknowns.memory, unknowns.band)
        return NewtonKrylov(self.objective, point, self.level.at_rest[1] or 1.0)

    def _at_rest(self) -> Distances:
        channels = self.objective.channels
        values = [each.weight * each.matches(each.images)[0].value for each in channels]
        return Distances(sum(values), values[0])

    def _on_plateau(self) -> bool:
        """Near a saddle the gradient is small too, but Newton steps still lower the objective."""
        rows, settings = self.progress.history[self.progress.stage_start :], self.settings
        if settings.optimizer == "lbfgs" or len(rows) < 2:
            return False
        settled = max(settings.tolerance**2, tuning.SETTLED)
        return rows[-2].objective > (1 + settled) * rows[-1].objective

    def _outcome(self, point: Evaluation) -> Outcome:
        value, slope = self.level.at_rest
        norm = sqrt(self.level.grid.mode_inner(point.gradient, point.gradient))
        return Outcome(
            StopReason.ITERATION_LIMIT,
            self.level.beta_v(self.progress.stage),
            point.value / (value or 1.0),
            self.level.residual(*point.images),
            norm / (slope or 1.0),
            point.steps,
        )

    def _row(self, point: Evaluation, outcome: Outcome, step: float, krylov: int) -> Iteration:
        progress, grid = self.progress, self.level.grid
        return Iteration(
            iteration=len(progress.history) + 1,
            level=progress.stage.level + 1,
            levels=self.levels,
            shape=grid.shape,
            beta_v=outcome.beta_v,
            objective=point.value,
            objective_rel=outcome.objective_rel,
            residual_rel=outcome.residual_rel,
            gradient_rel=outcome.gradient_rel,
            step=step,
            krylov_iterations=krylov,
            time_steps=point.steps,
            pde_solves=progress.work.pde_solves,
            seconds=grid.comm.bcast(progress.seconds),
        )


def _distances(point: Evaluation) -> Distances:
    return Distances(point.distance, point.main_distance)
