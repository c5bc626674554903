"""What any solver offers a run, and what it ends with."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Protocol

from parareg.analysis.jacobian import Regularity
from parareg.analysis.mapping import Mapping
from parareg.io.placed import Placed
from parareg.solve.state import Iteration, Outcome, Progress, Snapshot
from parareg.spectral.grid import Grid


@dataclass(frozen=True)
class Solved:
    """The whole map on the images' grids, and how the solve went."""

    forward: Mapping
    inverse: Mapping
    regularity: Regularity
    fields: dict[str, Placed]  # on the solve's grids, by their names in result.h5
    record: dict[str, Any]  # the summary's entries on the solve
    history: list[dict[str, Any]]
    seconds: float


class Solver(Protocol):
    """A solve that pauses after each iteration. Every call is collective."""

    def iterations(self) -> Iterator[Iteration]:
        """Solve to the end."""

    def snapshot(self) -> Snapshot:
        """The state after the last iteration."""

    def solved(self) -> Solved:
        """The map, once the iterations have ended."""


def record_of(progress: Progress, outcome: Outcome, grid: Grid) -> dict[str, Any]:
    """The summary's entries on a solve that ended on `grid`."""
    last = [row for row in progress.history if row.level == progress.stage.level + 1]
    return {
        "converged": outcome.stop_reason.converged,
        **asdict(outcome),
        "iterations": len(progress.history),
        **asdict(progress.work),
        "repairs": progress.stage.repairs,
        "beta_search": [asdict(trial) for trial in progress.trials],
        "solve_shape": grid.shape,
        "stage_shape": last[-1].shape if last else grid.shape,
        "most_time_steps": max((row.time_steps for row in last), default=0),
        "process_grid": grid.layout.parts[:-1],
    }
