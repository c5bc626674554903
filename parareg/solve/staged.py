"""The staged flow: a chain of small velocities, from level to level. All collective."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from itertools import pairwise
from time import perf_counter

import numpy as np

from parareg.analysis.chain import chained
from parareg.io.placed import Placed
from parareg.linear.aligned import Aligned, no_overlap
from parareg.model.stepping import Stepping
from parareg.model.tape import Storage
from parareg.optimize.problem import StopReason
from parareg.prepare.tiers import Staging
from parareg.settings.options import Settings
from parareg.solve import schedule
from parareg.solve.chain_maps import ChainMaps, StageVelocity
from parareg.solve.descent import Descent
from parareg.solve.guides import Drive, Springs, drives_on
from parareg.solve.maps import marks_outside, modes_of_stored
from parareg.solve.memory import Budget
from parareg.solve.pacing import Gain, Pacing
from parareg.solve.repair import relaxed
from parareg.solve.schedule import Stage
from parareg.solve.solved import Solved, record_of
from parareg.solve.state import Iteration, Outcome, Progress, Saved, Snapshot, Unknowns
from parareg.solve.tier import StageMaker
from parareg.spectral.clock import Clock
from parareg.spectral.field import Field, Shape
from parareg.spectral.grid import Grid
from parareg.spectral.resample import resample_modes


class StagedSolver:
    """Finds the chain: from rest, after some stored velocities, or from where `start` stopped.

    Its grids last as long as `resources`.
    """

    def __init__(
        self,
        aligned: Aligned,
        settings: Settings,
        start: Saved | Sequence[Placed],
        clock: Clock,
        resources: ExitStack,
        stiffness: float = 1.0,
    ) -> None:
        self._aligned, self._settings, self._clock = aligned, settings, clock
        self._comm, self._resources = aligned.prepared.pair.comm, resources
        self._budget = Budget.of(settings, self._comm)
        self._plan = self._planned(start)
        self._grids: dict[Shape, Grid] = {}
        self._pacing = Pacing(self._plan.tiers, settings)
        self._finest = self._wide(self._plan.tiers[-1].wide)
        self._drives = self._pyramid()
        self._gains: list[Gain] = []
        if isinstance(start, Saved):
            self.progress = Progress.from_json(start.state["progress"])
            self._gains = [Gain(**each) for each in start.state["gains"]]
            grids = (self._wide(tuple(shape)) for shape in start.state["stages"])
            self._stages = [
                StageVelocity(grid, start.field(f"optimizer/stage_{i}", grid.layout).values)
                for i, grid in enumerate(grids)
            ]
        else:
            first = replace(
                schedule.first_stage(settings), stiffness=stiffness if settings.adaptive else 1.0
            )
            self.progress = Progress(first, Stepping(settings.cfl))
            self._stages = [self._taken_over(stored) for stored in start]
        self._taken = start.state["taken"] if isinstance(start, Saved) else len(start)
        self._maker = maker = self._enter_level()
        self._storage = self._room()
        self._replay()
        if isinstance(start, Saved):
            self.unknowns = Unknowns.restored(start, maker.snug, maker.band)
        self._resumed_from = len(self.progress.history)
        self.outcome = Outcome(StopReason.LINEAR_ONLY, settings.beta_v)

    def iterations(self) -> Iterator[Iteration]:
        """Solve, pausing after each iteration in a state that a checkpoint can hold."""
        if self._settings.linear_only:
            return
        if self._maker.level.identical and not (self._stages or self._aligned.landmarks):
            self.outcome = Outcome(StopReason.IDENTICAL_IMAGES, self._settings.beta_v, 0, 0, 0)
            return
        while True:
            self.outcome = yield from self._descend()
            with self._solving():
                self._close_stage()
                stage = self._pacing.next_stage(self.progress.stage, self._gains)
            if stage is None:
                return
            with self._solving():
                self._begin(stage)

    def snapshot(self) -> Snapshot:
        """The state after the last iteration."""
        self._storage.clear()  # the map takes the trajectory's room
        progress, unknowns, current = self.progress, self.unknowns, self._current()
        state = {
            "progress": progress.to_json(),
            "pairs": len(unknowns.pairs),
            "plan": self._plan.to_json(),
            "taken": self._taken,
            "gains": list(map(asdict, self._gains)),
            "stages": [stage.grid.shape for stage in self._stages],
        }
        finished = {
            f"optimizer/stage_{i}": Field(grid.layout, velocity)
            for i, (grid, velocity) in enumerate(self._stages)
        }
        fields = unknowns.fields(self._maker.snug, self._maker.band).beside(finished)
        chain, stages = self._chain.after(current.velocity), [*self._stages, current]
        maps = ChainMaps(self._plan.domain, self._aligned.linear, stages, chain)
        iteration, level = len(progress.history), progress.stage.level + 1
        return Snapshot(state, fields, maps.on_solve_grids(), iteration, level)

    def solved(self) -> Solved:
        """The maps of the whole chain."""
        grid, progress, prepared = self._maker.wide, self.progress, self._aligned.prepared
        del self._maker, self._storage, self._drives, self._total, self.unknowns  # makes room
        maps = self._mended()
        record = record_of(progress, self.outcome, grid) | {
            "shortfall": schedule.shortfall(maps.regularity, self._settings),
            "resumed_from_iteration": self._resumed_from,
            "stages": list(map(asdict, self._gains)),
            "chosen_stiffness": progress.stage.stiffness,
        }
        with self._clock.phase("maps"):
            inverse = maps.inverse(prepared.moving.geometry)
            record["velocity_gap"] = maps.velocity_gap(prepared.fixed.foreground)
            fields = maps.on_solve_grids()
        history = progress.to_json()["history"]
        return Solved(
            maps.forward, inverse, maps.regularity, fields, record, history, progress.seconds
        )

    def _planned(self, start: Saved | Sequence[Placed]) -> Staging:
        fixed, moving = self._aligned.prepared.fixed, self._aligned.prepared.moving
        if isinstance(start, Saved):
            plan = Staging.from_json(start.state["plan"], fixed.geometry)
            return self._budget.fitted(plan, moving.geometry.shape, self._comm.size, exact=True)
        found = Staging.of(
            fixed, moving, self._aligned.linear, self._settings, self._aligned.prepared.also
        )
        if found is None:
            raise no_overlap(self._aligned)
        exact = bool(self._settings.resolution or self._settings.levels)
        return self._budget.fitted(found, moving.geometry.shape, self._comm.size, exact=exact)

    def _wide(self, shape: Shape) -> Grid:
        if shape not in self._grids:
            cut = self._settings.process_grid if shape == self._plan.tiers[-1].wide else None
            grid = self._plan.domain.grid(self._comm, shape, self._settings.dtype, cut, tuned=False)
            self._grids[shape] = self._resources.enter_context(grid)
        return self._grids[shape]

    def _pyramid(self) -> list[list[Drive]]:
        """Each level's drives, made from the next finer one's."""
        levels = [drives_on(self._plan.domain, self._aligned, self._settings, self._finest)]
        for finer, grid in pairwise(self._wide(tier.wide) for tier in reversed(self._plan.tiers)):
            levels.append([drive.restricted(finer, grid) for drive in levels[-1]])
        return levels[::-1]

    def _taken_over(self, stored: Placed) -> StageVelocity:
        """An earlier result's velocity, on a grid of like cells over this box."""
        domain = self._plan.domain
        grid = self._wide(self._plan.shape_like(stored.geometry))
        modes = modes_of_stored(stored, domain, grid)
        return StageVelocity(
            grid, grid.backward(grid.project(modes) if self._settings.incompressible else modes)
        )

    def _replay(self) -> None:
        """Build the chain and the sum from the finished stages, and start the next at rest."""
        maker = self._maker
        self._chain = chained(self._stages, maker.wide)
        self._total = maker.wide.zero_modes(maker.wide.ndim)
        for grid, velocity in self._stages:
            modes = Field(grid.mode_layout, grid.forward(velocity))
            self._total += resample_modes(modes, grid.shape, maker.wide)
        self.unknowns = Unknowns(maker.snug.zero_modes(maker.snug.ndim))

    def _enter_level(self) -> StageMaker:
        stage, settings = self.progress.stage, self._settings
        tier = self._pacing.tier(stage)
        snug = wide = self._wide(tier.wide)
        if tier.shape != tier.wide:
            cut = self._settings.process_grid if wide is self._finest else None
            snug = self._resources.enter_context(tier.snug_grid(wide, cut))
        drives = self._drives[stage.level]
        springs = Springs(self._aligned, self._plan.domain, settings)
        coarseness = self._pacing.coarseness(stage.level)
        return StageMaker(tier, (wide, snug), drives, springs, settings, coarseness)

    def _room(self) -> Storage:
        snug, moving = self._maker.snug, self._aligned.prepared.moving.geometry.shape
        beside = self._budget.beside(self._plan, self._maker.tier, moving)
        return Storage(snug, self._budget.capacity(snug, beside))

    def _descend(self) -> Generator[Iteration, None, Outcome]:
        maker, progress, unknowns = self._maker, self.progress, self.unknowns
        with self._solving():
            objective = maker.objective(self._chain, self._total, progress, unknowns, self._storage)
        levels = len(self._plan.tiers)
        descent = Descent(
            maker.level, objective, self._settings, progress, unknowns, levels, maker.band
        )
        most = self._pacing.iteration_limit(progress.stage)
        return descent.run(
            min(1, most), most, lambda _: self._pacing.has_run_away(progress.time_steps)
        )

    def _current(self) -> StageVelocity:
        wide, snug = self._maker.wide, self._maker.snug
        velocity = self._maker.tier.embed(snug.backward(self.unknowns.modes), wide, snug)
        return StageVelocity(wide, velocity)

    def _close_stage(self) -> None:
        """Add the stage's velocity to the chain, and leave the unknowns at rest."""
        maker, progress, unknowns = self._maker, self.progress, self.unknowns
        iterations = len(progress.history) - progress.stage_start
        unknowns.pairs = []
        if iterations:
            self._stages.append(current := self._current())
            self._chain = self._chain.after(current.velocity)
            whole = maker.snug is maker.wide
            self._total += unknowns.modes if whole else maker.wide.forward(current.velocity)
        measures = [progress.first_distance, progress.last_distance, progress.regularization]
        measures += [progress.first_main, progress.last_main]
        stage, texture = progress.stage, maker.level.texture
        self._gains.append(Gain(stage.level + 1, stage.stiffness, *(m / texture for m in measures)))
        unknowns.modes = np.zeros_like(unknowns.modes)

    def _mended(self) -> ChainMaps:
        """The exported map, after any repairs."""
        settings, progress, wide = self._settings, self.progress, self._chain.grid
        while True:
            maps = self._measured()
            sound = not (self._stages and schedule.shortfall(maps.regularity, settings))
            if sound or (stage := schedule.next_repair(progress.stage, settings)) is None:
                return maps
            low, high = schedule.safe_range(settings)
            marks = marks_outside(low, high, maps.regularity, maps.linear, maps.domain, wide)
            gently = not maps.regularity.folds
            del maps
            with self._solving():
                progress.stage = stage
                self._stages = relaxed(
                    self._stages,
                    marks,
                    wide,
                    stage.repairs,
                    gently=gently,
                    incompressible=settings.incompressible,
                )
                self._chain = chained(self._stages, wide)

    def _measured(self) -> ChainMaps:
        with self._clock.phase("maps"):
            maps = ChainMaps(self._plan.domain, self._aligned.linear, self._stages, self._chain)
            _ = maps.regularity
        return maps

    def _begin(self, stage: Stage) -> None:
        progress, coarse = self.progress, self._maker.wide
        again = stage.level == stage.round == 0
        same_level = stage.level == progress.stage.level and not again
        progress.stage, progress.stage_start = stage, len(progress.history)
        progress.time_steps = 0
        if same_level:
            return
        del self._maker, self._storage
        self._maker = maker = self._enter_level()
        self._storage = self._room()
        if again:
            self._stages, self._gains = self._stages[: self._taken], []
            self._replay()
            return
        self._chain = self._chain.on(maker.wide)
        self._total = resample_modes(
            Field(coarse.mode_layout, self._total), coarse.shape, maker.wide
        )
        self.unknowns = Unknowns(maker.snug.zero_modes(coarse.ndim))

    @contextmanager
    def _solving(self) -> Iterator[None]:
        started = perf_counter()
        yield
        self.progress.seconds += perf_counter() - started
