"""The stationary update of `--flow stationary`: one velocity, which every stage refines.

This is the method of Mang and Biros (2016). A finer level starts from the coarser one's velocity,
and always transports the original moving images. Everything here is collective.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import Any

from parareg.model.objective import Objective
from parareg.model.transport import Transport, steps_for, transport_rate
from parareg.prepare.pyramid import PyramidLevel
from parareg.prepare.region import Region
from parareg.prepare.sampling import SampledPair
from parareg.settings.options import Settings
from parareg.settings.tuning import solver as tuning
from parareg.settings.tuning.repairs import FIRST_REPAIR_ITERATIONS
from parareg.solve import repair
from parareg.solve.beta_search import Trial, next_beta
from parareg.solve.composition import Composition
from parareg.solve.deformation import Deformation, Velocity, modes_of_stored
from parareg.solve.level import Level, joint_weight
from parareg.solve.optimise import Limits, Statistics
from parareg.solve.setup import Setup
from parareg.solve.stage import Stage
from parareg.solve.state import Progress, Unknowns
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array
from parareg.spectral.resample import resample, resample_modes


class StationaryUpdate:
    """The `UpdateRule` under which each stage goes on from the last one's velocity."""

    def __init__(self, setup: Setup, progress: Progress) -> None:
        self._setup, self._progress, start = setup, progress, setup.start
        self._grid = grid = setup.grid(self.level_of(progress.stage).shape)
        self._accepted: Deformation | None = None  # the exported map, once it has proved sound
        if start.saved:
            self._unknowns = Unknowns.restored(start.saved, grid)
        elif start.velocity:
            self._unknowns = Unknowns(modes_of_stored(start.velocity, setup.pyramid.domain, grid))
        else:
            self._unknowns = Unknowns(grid.zero_modes(grid.ndim))

    def level_of(self, stage: Stage) -> PyramidLevel:
        """The pyramid level on which a stage is solved. Its region is the whole domain."""
        return self._setup.pyramid.levels[stage.level]

    def enter(self, region: Region, pairs: Sequence[SampledPair]) -> tuple[Level, Unknowns]:
        """Prolong the velocity, and move each pair's masks to where it takes their images."""
        setup, coarse, grid, old = self._setup, self._grid, region.grid, self._unknowns
        if grid is not coarse:
            modes = resample_modes(Field(coarse.mode_layout, old.modes), coarse.shape, grid)
            multiplier = None if old.multiplier is None else resample(old.multiplier, coarse, grid)
            self._grid, self._unknowns = grid, Unknowns(modes, multiplier=multiplier)
        unknowns, symmetric = self._unknowns, setup.settings.symmetric
        for index, pair in enumerate(pairs):
            moves = pair.moving_weight is not None or (symmetric and pair.fixed_weight is not None)
            if moves and index not in unknowns.weights:
                velocity = grid.backward(unknowns.modes)
                unknowns.weights[index] = _moved_weight(grid, pair, velocity, symmetric=symmetric)
        weights = [
            unknowns.weights.get(index, joint_weight(pair.fixed_weight, None, symmetric=symmetric))
            for index, pair in enumerate(pairs)
        ]
        finest = setup.grid(setup.pyramid.levels[-1].shape)
        coarseness = (grid.cell_volume / finest.cell_volume) ** (1 / grid.ndim)
        level = setup.level(region, pairs, weights, coarseness)
        if not self._progress.history:  # a given velocity may have a forbidden divergence
            unknowns.modes = level.admissible(unknowns.modes)
        return level, unknowns

    def objective(self, level: Level, unknowns: Unknowns) -> Objective:
        """J for the one velocity."""
        setup, grid = self._setup, level.grid
        penalties = level.penalties(self._progress.stage, unknowns)
        if "bounds" in penalties and (initial := setup.start.deformation):
            to_world = setup.aligned.linear @ setup.pyramid.domain.geometry(grid.shape).matrix
            spent = initial.log_jacobian(grid, to_world)
            penalties["bounds"] = penalties["bounds"].offset_by(-spent[None])
        landmarks = setup.landmarks(level.region, Composition([], grid))
        return level.objective(self._progress, {**landmarks, **penalties})

    def limits(self, level: Level, unknowns: Unknowns) -> Limits:
        """The level's iterations, unless a trial of the search has broken its bound."""
        stage, settings = self._progress.stage, self._setup.settings
        is_finest = stage.level + 1 == len(self._setup.pyramid.levels)

        def has_broken_bound(done: int) -> bool:
            due = settings.search_beta and done and done % tuning.TRIAL_CHECK_EVERY == 0
            return bool(due and is_finest and not self._is_sound(self._measured()))

        # A warm start may meet the tolerance though the weights have changed, so it must step.
        fewest = int(bool(stage.round or stage.repairs or self._progress.trials))
        return Limits(fewest, iteration_limit(stage, settings), has_broken_bound)

    def update(self, level: Level, unknowns: Unknowns, statistics: Statistics) -> Stage | None:
        """Go through the levels. Then look at the exported map, to repair it or to search βv."""
        stage, settings = self._progress.stage, self._setup.settings
        if following := next_planned(stage, len(self._setup.pyramid.levels)):
            return following
        unknowns.memory = []  # the export takes the room of L-BFGS's memory and of the trajectories
        level.storage.clear()
        deformation = self._measured()
        if settings.search_beta:
            return self._next_trial(deformation)
        if (following := repair.next_repair(stage, deformation, settings)) is None:
            self._accepted = deformation
        else:
            unknowns.local_weight = repair.local_weight(
                deformation, unknowns.local_weight, settings
            )
        return following

    def so_far(self, level: Level, unknowns: Unknowns) -> Deformation:
        """The flow of the current velocity."""
        return self._deformation()

    def saved(self) -> tuple[dict[str, Any], dict[str, Field]]:
        """Nothing, since the unknowns are all that this rule has."""
        return {}, {}

    def finish(self) -> tuple[Deformation, dict[str, Any]]:
        """The flow of the final velocity."""
        return self._accepted or self._deformation(), {"stages": []}

    def _deformation(self) -> Deformation:
        grid = self._grid
        return self._setup.deformation([Velocity(grid, grid.backward(self._unknowns.modes))], grid)

    def _measured(self) -> Deformation:
        return self._setup.measured(self._deformation())

    def _is_sound(self, deformation: Deformation) -> bool:
        return repair.shortfall(deformation, self._setup.settings) is None

    def _next_trial(self, deformation: Deformation) -> Stage | None:
        """Record a trial. One that broke the bound gives way to the last that did not."""
        progress, unknowns, sound = self._progress, self._unknowns, self._is_sound(deformation)
        assert progress.outcome
        iterations = len(progress.history) - sum(trial.iterations for trial in progress.trials)
        lowest, residual = deformation.regularity.det_f.min, progress.outcome.residual_rel
        progress.trials.append(Trial(progress.stage.beta_v, lowest, sound, iterations, residual))
        if sound:
            progress.best, unknowns.best_modes = progress.outcome, unknowns.modes
        elif progress.best and unknowns.best_modes is not None:
            progress.outcome, unknowns.modes = progress.best, unknowns.best_modes
        beta_v = next_beta(progress.trials)
        return None if beta_v is None else replace(progress.stage, beta_v=beta_v)


def iteration_limit(stage: Stage, settings: Settings) -> int:
    """Under bounds, a level's iterations are shared among its rounds. A repair gets a few more."""
    if stage.repairs:
        return FIRST_REPAIR_ITERATIONS + stage.repairs - 1 if settings.max_iterations else 0
    if stage.divergence_bounds:
        return ceil(settings.max_iterations / tuning.MULTIPLIER_ROUNDS)
    return settings.max_iterations


def next_planned(stage: Stage, levels: int) -> Stage | None:
    """The next update of the bounds' multiplier, or the next level; None after the last."""
    if stage.divergence_bounds and stage.round + 1 < tuning.MULTIPLIER_ROUNDS:
        return replace(stage, round=stage.round + 1)
    if stage.level + 1 < levels:
        return replace(stage, level=stage.level + 1, round=0)
    return None


def _moved_weight(grid: Grid, pair: SampledPair, velocity: Array, *, symmetric: bool) -> Array:
    """The product of a pair's weights, each where a velocity takes its image."""

    def moved(weight: Array | None, time: float) -> Array | None:
        if weight is None or not time:
            return weight
        steps = steps_for(abs(time) * transport_rate(grid, velocity), cfl=0.7)
        transport = Transport(grid, velocity, time / steps)
        weight = grid.lines.smooth(weight, [tuning.WEIGHT_BLUR] * grid.ndim)
        for _ in range(steps):
            transport.advance([weight])
        return weight

    time = 0.5 if symmetric else 1.0
    sides = moved(pair.fixed_weight, time - 1), moved(pair.moving_weight, time)
    weight = joint_weight(*sides, symmetric=symmetric)
    assert weight is not None
    return weight
