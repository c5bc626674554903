"""The paper's flow: one velocity, refined from level to level. Everything here is collective."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from time import perf_counter
from typing import Any

from parareg.analysis.chain import Chain
from parareg.io.placed import Placed
from parareg.linear.aligned import Aligned, no_overlap
from parareg.model.stepping import Stepping
from parareg.model.tape import Storage
from parareg.optimize.problem import StopReason
from parareg.prepare.pyramid import Plan
from parareg.settings.options import Settings
from parareg.settings.tuning import solver as tuning
from parareg.solve import schedule
from parareg.solve.descent import Descent
from parareg.solve.guides import Springs, drives_on
from parareg.solve.level import Comparison, Level, frozen_weight, joint_weight
from parareg.solve.maps import Maps, modes_of_stored
from parareg.solve.memory import Budget, image_bytes, require_memory
from parareg.solve.schedule import Stage, Trial
from parareg.solve.solved import Solved, record_of
from parareg.solve.state import Iteration, Outcome, Progress, Saved, Snapshot, Unknowns
from parareg.spectral.clock import Clock
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.resample import resample, resample_modes


class StationarySolver:
    """Finds one velocity, from rest, from a stored `velocity`, or from where `saved` stopped.

    Its grids last as long as `resources`.
    """

    def __init__(
        self,
        aligned: Aligned,
        settings: Settings,
        start: Saved | Placed | None,
        clock: Clock,
        resources: ExitStack,
    ) -> None:
        fixed, moving, comm = (
            aligned.prepared.fixed,
            aligned.prepared.moving,
            aligned.prepared.pair.comm,
        )
        self._settings, self._clock = settings, clock
        self._linear, self._moving = aligned.linear, moving.geometry
        if (
            plan := Plan.of(fixed, moving, aligned.linear, settings, aligned.prepared.also)
        ) is None:
            raise no_overlap(aligned)
        self._domain, finest = plan.domain, plan.shapes[-1]
        self._budget = budget = Budget.of(settings, comm)
        sizes = fixed.geometry.shape, moving.geometry.shape, plan.domain.shape
        needs = budget.solve_bytes(finest), image_bytes(*sizes, settings.dtype.itemsize)
        require_memory(budget.limit, max(needs), comm.size)
        cuts = {finest: settings.process_grid}
        self._grids = grids = [
            resources.enter_context(plan.domain.grid(comm, shape, settings.dtype, cuts.get(shape)))
            for shape in plan.shapes
        ]
        self._drives = drives_on(plan.domain, aligned, settings, grids[-1])
        self._springs = Springs(aligned, plan.domain, settings)
        if isinstance(start, Saved):
            self.progress = Progress.from_json(start.state["progress"])
            self.unknowns = Unknowns.restored(start, self.grid)
        else:
            stepping = Stepping(settings.cfl, settings.time_steps)
            self.progress = Progress(schedule.first_stage(settings), stepping)
            self.unknowns = Unknowns(grids[0].zero_modes(grids[0].ndim))
            if start:
                self.unknowns.modes = modes_of_stored(start, plan.domain, grids[0])
        self._resumed_from = len(self.progress.history)
        self.outcome = Outcome(StopReason.LINEAR_ONLY, settings.beta_v)
        self._accepted: Maps | None = None  # the last review's, once the solve is over
        self._level = self._enter_level()
        if not isinstance(start, Saved):  # a guess may have a divergence that the model forbids
            self.unknowns.modes = self._level.admissible(self.unknowns.modes)

    @property
    def grid(self) -> Grid:
        """The current level's grid."""
        return self._grids[self.progress.stage.level]

    def iterations(self) -> Iterator[Iteration]:
        """Solve, pausing after each iteration in a state that a checkpoint can hold."""
        if self._settings.linear_only:
            return
        while True:
            yield from self._optimize()
            stage = schedule.next_planned(self.progress.stage, len(self._grids)) or self._review()
            if stage is None:
                return
            self._begin(stage)

    def snapshot(self) -> Snapshot:
        """The state after the last iteration."""
        progress, unknowns = self.progress, self.unknowns
        return Snapshot(
            {"progress": progress.to_json(), "pairs": len(unknowns.pairs)},
            unknowns.fields(self.grid),
            self._maps().on_solve_grid(),
            len(progress.history),
            progress.stage.level + 1,
        )

    def solved(self) -> Solved:
        """The maps of the final velocity."""
        maps, progress = self._accepted or self._measured(), self.progress
        with self._clock.phase("maps"):
            fields, inverse = maps.on_solve_grid(), maps.inverse(self._moving)
        record: dict[str, Any] = record_of(progress, self.outcome, self.grid) | {
            "shortfall": schedule.shortfall(maps.regularity, self._settings),
            "resumed_from_iteration": self._resumed_from,
            "velocity_gap": {"mean": 0.0, "max": 0.0},
            "stages": [],
            "chosen_stiffness": 1.0,
        }
        history = progress.to_json()["history"]
        return Solved(
            maps.forward, inverse, maps.regularity, fields, record, history, progress.seconds
        )

    def _maps(self) -> Maps:
        return Maps(self._domain, self._linear, self.grid, self.unknowns.modes)

    def _measured(self) -> Maps:
        with self._clock.phase("maps"):
            maps = self._maps()
            _ = maps.regularity
        return maps

    def _optimize(self) -> Iterator[Iteration]:
        level, progress, unknowns = self._level, self.progress, self.unknowns
        stage = progress.stage
        anchors = self._springs.terms(Chain(level.grid), level.grid)
        if level.identical and not (
            anchors or level.grid.mode_inner(unknowns.modes, unknowns.modes)
        ):
            self.outcome = Outcome(StopReason.IDENTICAL_IMAGES, stage.beta_v, 0, 0, 0)
            return
        storage = Storage(level.grid, self._budget.capacity(level.grid))
        objective = level.objective(progress, unknowns, storage)
        objective.penalties = [*anchors, *objective.penalties]
        descent = Descent(level, objective, self._settings, progress, unknowns, len(self._grids))
        # A warm start may meet the tolerance though the weights have changed, so it must step.
        fewest = int(bool(stage.round or stage.repairs or progress.trials))
        limit = stage.iteration_limit(self._settings)
        self.outcome = yield from descent.run(fewest, limit, self._is_lost_trial)

    def _is_lost_trial(self, done: int) -> bool:
        """A search's trial that has broken the bound is not worth finishing: it is the slowest."""
        settings = self._settings
        due = settings.search_beta and done and done % tuning.TRIAL_CHECK_EVERY == 0
        if not due or self.grid is not self._grids[-1]:
            return False
        return schedule.shortfall(self._measured().regularity, settings) is not None

    def _review(self) -> Stage | None:
        """Look at the exported map, and decide whether to go on."""
        progress, unknowns, settings = self.progress, self.unknowns, self._settings
        unknowns.pairs = []  # makes room for the export
        maps = self._measured()
        measured = maps.regularity
        sound = schedule.shortfall(measured, settings) is None
        if not settings.search_beta:
            stage = None if sound else self._repair(maps)
            self._accepted = None if stage else maps
            return stage
        iterations = len(progress.history) - sum(trial.iterations for trial in progress.trials)
        progress.trials.append(
            Trial(
                progress.stage.beta_v,
                measured.det_f.min,
                sound,
                iterations,
                self.outcome.residual_rel,
            )
        )
        if sound:
            progress.best, unknowns.best_modes = self.outcome, unknowns.modes
        elif progress.best and unknowns.best_modes is not None:
            self.outcome, unknowns.modes = progress.best, unknowns.best_modes
        beta_v = schedule.next_beta(progress.trials)
        if beta_v is None or self.outcome.stop_reason == StopReason.IDENTICAL_IMAGES:
            return None
        return replace(progress.stage, beta_v=beta_v)

    def _repair(self, maps: Maps) -> Stage | None:
        """Stiffen the velocity along the paths of the voxels that fall short."""
        stage = schedule.next_repair(self.progress.stage, self._settings)
        if stage:
            paths = maps.paths_outside(*schedule.safe_range(self._settings))
            before = self.unknowns.stiffness
            self.unknowns.stiffness = schedule.stiffened(0.0 if before is None else before, paths)
        return stage

    def _begin(self, stage: Stage) -> None:
        progress, coarse, old = self.progress, self.grid, self.unknowns
        progress.stage, progress.stage_start = stage, len(progress.history)
        progress.time_steps = 0
        if (fine := self.grid) is coarse:
            return
        started = perf_counter()
        self.unknowns = Unknowns(
            resample_modes(Field(coarse.mode_layout, old.modes), coarse.shape, fine),
            multiplier=None if old.multiplier is None else resample(old.multiplier, coarse, fine),
        )
        coarse.close()
        self._level = self._enter_level()
        progress.seconds += perf_counter() - started

    def _enter_level(self) -> Level:
        grid, unknowns, finest = self.grid, self.unknowns, self._grids[-1]
        drives = [drive.restricted(finest, grid) for drive in self._drives]
        if unknowns.weight is None:
            unknowns.weight = frozen_weight(grid, drives[0].images, unknowns.modes)
        weights = [unknowns.weight, *(joint_weight(*drive.images[2:]) for drive in drives[1:])]
        pairs = [
            Comparison(drive.images.fixed, drive.images.moving, weight, drive.metric, drive.share)
            for drive, weight in zip(drives, weights, strict=True)
        ]
        coarseness = (grid.cell_volume / finest.cell_volume) ** (1 / grid.ndim)
        return Level(grid, pairs, self._settings, coarseness)
