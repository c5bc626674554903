"""The loop over pyramid levels and stages, which both flows share. Everything here is collective.

for each level, from coarse to fine:
    for each stage on it:
        minimise J over one velocity           (`level`, `optimise`)
        let the update rule take the velocity  (`compositive`, `stationary`)
export the map, and repair it if it folds      (`deformation`, `repair`)
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from typing import Any, Protocol, TypeAlias

from parareg.analysis.creases import Mended
from parareg.analysis.jacobian import Regularity
from parareg.io.placed import Placed
from parareg.linear.aligned import Aligned
from parareg.model.objective import Objective
from parareg.model.stepping import Stepping
from parareg.optimize.problem import StopReason
from parareg.prepare.pyramid import PyramidLevel
from parareg.prepare.region import Region
from parareg.prepare.sampling import SampledPair
from parareg.settings.options import Settings
from parareg.solve.compositive import CompositiveUpdate
from parareg.solve.deformation import Deformation
from parareg.solve.level import Level
from parareg.solve.optimise import Limits, Optimisation, Statistics
from parareg.solve.repair import shortfall
from parareg.solve.setup import Setup, Start
from parareg.solve.stage import Stage, first_stage
from parareg.solve.state import Iteration, Outcome, Progress, Snapshot, Unknowns
from parareg.solve.stationary import StationaryUpdate
from parareg.spectral.clock import Clock
from parareg.spectral.field import Field

# Is called after each iteration with its row, and with a function that takes a snapshot.
Observer: TypeAlias = Callable[[Iteration, Callable[[], Snapshot]], None]


class UpdateRule(Protocol):
    """How the velocities that the stages find make up a deformation."""

    def level_of(self, stage: Stage) -> PyramidLevel:
        """The pyramid level on which a stage is solved."""

    def enter(self, region: Region, pairs: Sequence[SampledPair]) -> tuple[Level, Unknowns]:
        """Bring what has been found so far onto a new level, and make that level's state."""

    def objective(self, level: Level, unknowns: Unknowns) -> Objective:
        """J for the current stage."""

    def limits(self, level: Level, unknowns: Unknowns) -> Limits:
        """How long the current stage may go on."""

    def update(self, level: Level, unknowns: Unknowns, statistics: Statistics) -> Stage | None:
        """Take in a finished stage, and return the next one, if any."""

    def so_far(self, level: Level, unknowns: Unknowns) -> Deformation:
        """The deformation in the middle of a stage."""

    def saved(self) -> tuple[dict[str, Any], dict[str, Field]]:
        """The numbers and the fields that a checkpoint must hold besides the unknowns."""

    def finish(self) -> tuple[Deformation, dict[str, Any]]:
        """The final deformation, and the rule's own entries of the summary."""


@dataclass(frozen=True)
class Solved:
    """The whole map on the images' grids, and how the solve went."""

    forward: Mended
    inverse: Mended
    regularity: Regularity
    fields: dict[str, Placed]  # on the solve's grids, by their names in result.h5
    record: dict[str, Any]  # the summary's entries on the solve
    history: list[dict[str, Any]]
    seconds: float
    warnings: list[str]


_RULES: dict[str, Callable[[Setup, Progress], UpdateRule]] = {
    "staged": CompositiveUpdate,
    "stationary": StationaryUpdate,
}


def solve(
    aligned: Aligned, settings: Settings, start: Start, clock: Clock, observer: Observer
) -> Solved:
    """Find the deformation that follows the linear stage."""
    with ExitStack() as resources:
        setup = Setup.of(aligned, settings, start, clock, resources)
        if start.saved:
            progress = Progress.from_json(start.saved.state["progress"])
        else:
            progress = Progress(first_stage(settings), Stepping(settings.cfl, settings.time_steps))
        resumed_from, rule = len(progress.history), _RULES[settings.flow](setup, progress)
        if not settings.linear_only:
            _solve_levels(setup, rule, progress, observer)
        deformation, record = rule.finish()
        return _solved(setup, progress, deformation, record, resumed_from)


def _solve_levels(setup: Setup, rule: UpdateRule, progress: Progress, observer: Observer) -> None:
    images, finished = setup.images(), False
    while not finished:
        finished = _solve_level(setup, rule, progress, images[progress.stage.level], observer)


def _solve_level(
    setup: Setup,
    rule: UpdateRule,
    progress: Progress,
    pairs: Sequence[SampledPair],
    observer: Observer,
) -> bool:
    """Run the stages of one level, and say whether the solve has ended.

    The level's state lives only here, so its memory is free before the next level's is made.
    """
    with progress.timed():
        level, unknowns = rule.enter(setup.region(rule.level_of(progress.stage)), pairs)
    if _has_nothing_to_do(setup, level, progress):
        progress.outcome = Outcome(StopReason.IDENTICAL_IMAGES, progress.stage.beta_v, 0, 0, 0)
        return True

    def snapshot() -> Snapshot:
        level.storage.clear()  # the map takes the room of the trajectories
        numbers, fields = rule.saved()
        numbers |= {"progress": progress.to_json(), "pyramid": setup.pyramid.to_json()}
        return Snapshot(
            numbers,
            unknowns.fields(level.grid).beside(fields),
            rule.so_far(level, unknowns).on_solve_grids(),
            len(progress.history),
            progress.stage.level + 1,
        )

    def optimise() -> Statistics:
        with progress.timed():
            objective, levels = rule.objective(level, unknowns), len(setup.pyramid.levels)
        return Optimisation(level, objective, setup.settings, progress, unknowns, levels).run(
            rule.limits(level, unknowns), lambda row: observer(row, snapshot)
        )

    while True:
        stage, statistics = progress.stage, optimise()
        progress.outcome, unknowns.multiplier = statistics.outcome, statistics.multiplier
        if (following := rule.update(level, unknowns, statistics)) is None:
            return True
        progress.begin(following)
        if not following.shares_level_with(stage):
            return False


def _has_nothing_to_do(setup: Setup, level: Level, progress: Progress) -> bool:
    """Whether the images are identical, and nothing else asks for a deformation."""
    start, is_guided = setup.start, setup.aligned.landmarks and setup.settings.points_weight
    has_moved = progress.history or start.stages or start.velocity or start.deformation
    return not (has_moved or is_guided) and level.identical


def _solved(
    setup: Setup,
    progress: Progress,
    deformation: Deformation,
    own_record: dict[str, Any],
    resumed_from: int,
) -> Solved:
    prepared, settings, grid = setup.aligned.prepared, setup.settings, deformation.grid
    outcome = progress.outcome or Outcome(StopReason.LINEAR_ONLY, settings.beta_v)
    with setup.clock.phase("maps"):
        forward, inverse = deformation.forward, deformation.inverse
        measured, warnings = deformation.regularity, list(deformation.warnings)
        gap = deformation.velocity_gap(prepared.fixed.foreground)
        fields = deformation.on_solve_grids()
    last = [row for row in progress.history if row.level == progress.stage.level + 1]
    if setup.levels_left_out and last and progress.stage.level + 1 == len(setup.pyramid.levels):
        warnings.append(
            f"the memory budget had no room for {setup.levels_left_out} finer pyramid "
            f"level{'s' * (setup.levels_left_out > 1)}, so the map may lack detail; "
            "raise --memory, or use more ranks"
        )
    record = {
        "converged": outcome.stop_reason.converged,
        **asdict(outcome),
        "iterations": len(progress.history),
        **asdict(progress.work),
        "repairs": progress.stage.repairs,
        "creases": forward.creases + inverse.creases,
        "beta_search": [asdict(trial) for trial in progress.trials],
        "domain": setup.pyramid.domain.to_json(),
        "solve_shape": grid.shape,
        "stage_shape": last[-1].shape if last else grid.shape,
        "most_time_steps": max((row.time_steps for row in last), default=0),
        "process_grid": grid.layout.parts[:-1],
        "shortfall": shortfall(deformation, settings),
        "resumed_from_iteration": resumed_from,
        "chosen_stiffness": progress.stage.stiffness,
        "velocity_gap": gap,
        **({"started_from_field": True} if deformation.initial else {}),
        **own_record,
    }
    history = [asdict(row) for row in progress.history]
    return Solved(
        forward, inverse, measured, fields, record, history, progress.seconds,
        warnings,
    )  # fmt: skip
