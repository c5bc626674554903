"""A solve under watch: progress, checkpoints, and requests to stop. Collective."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

from parareg.errors import StoppedError
from parareg.results import checkpoint
from parareg.results.folder import CHECKPOINT, Folder
from parareg.results.identity import Identity
from parareg.solve.solved import Solved, Solver
from parareg.solve.state import Iteration
from parareg.spectral.clock import Clock
from parareg.spectral.ranks import Array, Comm, agreed, anywhere


@dataclass(frozen=True)
class Watch:
    """Who is told of each iteration, and who is asked whether to stop."""

    callback: Callable[[Iteration], object] | None = None
    stop: Callable[[], bool] | None = None

    def stops_at(self, row: Iteration, comm: Comm) -> bool:
        """Pass a row on, and say whether any rank wants to stop."""
        with agreed(comm):
            if self.callback:
                self.callback(row)
            stopping = bool(self.stop and self.stop())
        return anywhere(comm, stopping)


@dataclass(frozen=True)
class Keeper:
    """Writes a run's checkpoints into its folder."""

    folder: Folder
    identity: Identity
    linear: Array
    clock: Clock

    def keep(self, solver: Solver) -> None:
        """Replace the checkpoint."""
        path, comm = self.folder.path / CHECKPOINT, self.folder.comm
        with self.clock.phase("checkpoints"):
            checkpoint.write(path, self.identity, self.linear, solver.snapshot(), comm)


def watched(
    solver: Solver, watch: Watch, keeper: Keeper | None, every: float | None, comm: Comm
) -> Solved:
    """Iterate to the end, with a checkpoint `every` so many seconds, and one before a stop."""
    due = perf_counter() + checkpoint.interval(every)
    for row in solver.iterations():
        stopping, now = watch.stops_at(row, comm), perf_counter()
        if keeper and (anywhere(comm, now >= due and comm.rank == 0) or stopping):
            keeper.keep(solver)
            due = perf_counter() + checkpoint.interval(every, perf_counter() - now)
        if stopping:
            kept = f"; --resume goes on from {keeper.folder.path / CHECKPOINT}" if keeper else ""
            raise StoppedError(f"stopped on request after iteration {row.iteration}{kept}")
    return solver.solved()
