"""One optimisation of one velocity, an iteration at a time: what both flows are made of."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from math import isfinite, sqrt
from time import perf_counter
from typing import cast

from parareg.errors import RunError
from parareg.model.objective import Evaluation, Objective
from parareg.model.penalties import Load
from parareg.optimize.lbfgs import LBFGS
from parareg.optimize.newton import NewtonKrylov
from parareg.optimize.problem import StopReason
from parareg.settings.options import Settings
from parareg.settings.tuning import solver as tuning
from parareg.solve.level import Level
from parareg.solve.state import Iteration, Outcome, Progress, Unknowns
from parareg.spectral.band import Band


@dataclass(frozen=True)
class Descent:
    """Lowers `objective`, and keeps `progress` and `unknowns` up to date. Collective."""

    level: Level
    objective: Objective
    settings: Settings
    progress: Progress
    unknowns: Unknowns
    levels: int
    band: Band | None = None  # over which L-BFGS keeps its pairs

    def run(
        self, fewest: int, most: int, is_lost: Callable[[int], bool] = lambda _: False
    ) -> Generator[Iteration, None, Outcome]:
        """Take `fewest` to `most` iterations, those before a checkpoint included."""
        progress, unknowns, settings = self.progress, self.unknowns, self.settings
        started = perf_counter() - progress.seconds
        optimizer = self._optimizer()
        outcome, reason = self._outcome(optimizer.point), StopReason.ITERATION_LIMIT
        if len(progress.history) == progress.stage_start:
            progress.first_distance = optimizer.point.distance
            progress.first_main = optimizer.point.main_distance
        while True:
            done = len(progress.history) - progress.stage_start
            met = outcome.gradient_rel <= settings.tolerance
            if (met and done >= fewest and not self._on_plateau()) or done >= most or is_lost(done):
                break
            if (step := optimizer.step()) is None:
                reason = StopReason.LINE_SEARCH_FAILED
                break
            outcome = self._outcome(optimizer.point)
            unknowns.modes, progress.time_steps = optimizer.point.x, optimizer.point.steps
            if isinstance(optimizer, LBFGS):
                unknowns.pairs = list(optimizer.pairs)
                optimizer.point.lighten()
            progress.seconds = perf_counter() - started
            progress.history.append(self._row(optimizer.point, outcome, *step))
            yield progress.history[-1]
            started = perf_counter() - progress.seconds
        point = optimizer.point
        progress.stepping.check(point.rate)
        if progress.stage.divergence_bounds:
            unknowns.multiplier = cast(Load, point.loads[-1]).stress()[0]
        progress.last_distance, progress.regularization = point.distance, point.regularization
        progress.last_main = point.main_distance
        progress.seconds = perf_counter() - started
        return replace(outcome, stop_reason=StopReason.GRADIENT_TOLERANCE if met else reason)

    def _optimizer(self) -> LBFGS[Evaluation] | NewtonKrylov[Evaluation]:
        point = self.objective.evaluate(self.unknowns.modes, self.progress.time_steps)
        if not isfinite(point.value):
            self.progress.stepping.check(point.rate, blew_up=True)
            raise RunError("the transport is unstable at any time step; raise --beta-v")
        if self.settings.optimizer == "lbfgs":
            point.lighten()
            return LBFGS(self.objective, point, self.unknowns.pairs, self.band)
        return NewtonKrylov(self.objective, point, self.level.at_rest[1] or 1.0)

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
            self.level.residual(point.image),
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
