"""Which stage comes next in a staged flow, and how stiff it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from parareg.settings.options import Settings
from parareg.settings.tuning import stages as tuning
from parareg.solve.schedule import Stage
from parareg.solve.state import Outcome, Progress
from parareg.solve.tier import StageMaker
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


@dataclass(frozen=True)
class Gain:
    """The distance before and after a stage."""

    level: int
    before: float
    after: float


def gain_of(progress: Progress, maker: StageMaker, total: Array, outcome: Outcome) -> Gain:
    """That of the stage that has just ended."""
    return Gain(progress.stage.level, progress.first_distance, progress.last_distance)


def coarseness(grid: Grid, finest: Grid, settings: Settings) -> float:
    """How many times as long as the finest level's a grid's cells are."""
    return float((grid.cell_volume / finest.cell_volume) ** (1 / grid.ndim))


def iteration_limit(stage: Stage, levels: int, settings: Settings) -> int:
    """A stage's share of its level's iterations."""
    return min(settings.max_iterations, tuning.STAGE_ITERATIONS)


def next_stage(
    stage: Stage, gains: Sequence[Gain], levels: int, settings: Settings
) -> Stage | None:
    """The next stage, or None when it is time to look at the map."""
    if stage.repairs:
        return None
    if (
        stage.round + 1
    ) * tuning.STAGE_ITERATIONS < settings.max_iterations and stage.level + 1 < levels:
        return replace(stage, round=stage.round + 1)
    return replace(stage, level=stage.level + 1, round=0) if stage.level + 1 < levels else None
