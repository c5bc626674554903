"""A solve under watch: progress, checkpoints, and requests to stop. Collective."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

from parareg.errors import StoppedError
from parareg.results import checkpoint
from parareg.results.contents import CHECKPOINT
from parareg.results.folder import Folder
from parareg.results.identity import Identity
from parareg.solve.solver import Observer
from parareg.solve.state import Iteration, Snapshot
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

    def keep(self, snapshot: Callable[[], Snapshot]) -> None:
        """Replace the checkpoint."""
        path, comm = self.folder.path / CHECKPOINT, self.folder.comm
        with self.clock.phase("checkpoints"):
            checkpoint.write(path, self.identity, self.linear, snapshot(), comm)


def observer(watch: Watch, keeper: Keeper | None, every: float | None, comm: Comm) -> Observer:
    """What follows an iteration: a checkpoint `every` so many seconds, and one before a stop."""
    due = perf_counter() + checkpoint.interval(every)

    def observe(row: Iteration, snapshot: Callable[[], Snapshot]) -> None:
        nonlocal due
        stopping, now = watch.stops_at(row, comm), perf_counter()
        if keeper and (anywhere(comm, now >= due and comm.rank == 0) or stopping):
            keeper.keep(snapshot)
            due = perf_counter() + checkpoint.interval(every, perf_counter() - now)
        if stopping:
            kept = f"; --resume goes on from {keeper.folder.path / CHECKPOINT}" if keeper else ""
            raise StoppedError(f"stopped on request after iteration {row.iteration}{kept}")

    return observe
