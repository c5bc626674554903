"""Groups of ranks that take jobs as they come free.

No rank hands out the jobs: MPI could not answer for one that is computing. A group takes a job by
making a folder with its number, which only one can do, on any shared file system. News of ended
jobs and of stops goes by messages, which rank 0 reads whenever its own job asks whether to stop.
"""

import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from time import perf_counter
from typing import Any, Generic, TypeAlias, TypeVar
from uuid import uuid4

from parareg.errors import PararegError, RunError, StoppedError
from parareg.io.atomic import writing
from parareg.results.folder import claimed
from parareg.spectral.machine import shared_among
from parareg.spectral.ranks import (
    Comm,
    agreed,
    anywhere,
    describe,
    ending_all_ranks,
    in_groups,
    on_root,
    sleep_until_all_arrive,
    total,
)

Job = TypeVar("Job")
T = TypeVar("T")
Split: TypeAlias = tuple[Comm, int, list[int]]  # what `in_groups` gives
_RECENT_JOBS = 8  # per group; jobs that were found finished come first, and take no time


@dataclass(frozen=True)
class Group:
    """The ranks of one job. Give `stop` to its `Watch`: asking it also passes the news on."""

    comm: Comm
    stop: Callable[[], bool]
    groups: int  # how many work side by side


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """How the job at `index` ended: with a value, or with an error."""

    index: int
    value: T | None
    error: PararegError | None
    seconds: float


@dataclass(frozen=True)
class Tally:
    """How far the whole has come."""

    ended: int
    jobs: int
    seconds_left: float

    def __str__(self) -> str:
        left = self.seconds_left
        units = (("h", 3600), ("min", 60), ("s", 1))
        name, unit = next((each for each in units if left >= 2 * each[1]), units[-1])
        rest = f", about {max(left / unit, 1):.0f} {name} left" if self.ended < self.jobs else ""
        return f"{self.ended} of {self.jobs}{rest}"


def share_out(
    jobs: Sequence[Job],
    work: Callable[[Job, Group], T],
    comm: Comm,
    *,
    ranks_per_job: int,
    scratch: Path,
    stop: Callable[[], bool] | None = None,
    progress: Callable[[Outcome[T], Tally], object] | None = None,
    split: Callable[[Comm, int], AbstractContextManager[Split]] = in_groups,
) -> list[Outcome[T]]:
    """Do the jobs in order, each on one group, and give every rank all outcomes. Collective.

    Args:
        jobs: The same on every rank.
        work: Collective over the group. Its value, taken from the group's first rank, is sent to
            all, so keep it small. An error of parareg's ends that job alone.
        comm: All the ranks.
        ranks_per_job: The size of a group. Ranks that are left over join some of the groups.
        scratch: A folder that all ranks see, which is made and removed again.
        stop: True on any rank stops every group.
        progress: Called on rank 0 for each job that ends.
        split: Cuts the ranks into a number of groups.

    Raises:
        StoppedError: On every rank, if jobs were left unfinished on request.
    """
    groups = max(comm.size // ranks_per_job, 1)
    with (
        ending_all_ranks(comm),
        _tickets(scratch, min(groups, len(jobs)), len(jobs), comm) as tickets,
        shared_among(comm),
        split(comm, groups) as (own, number, leaders),
    ):
        news: _News[T] = _News(comm.Dup(), leaders, len(jobs), stop, progress)
        group, outcomes = Group(own, news.stopping, groups), list[Outcome[T]]()
        index, failure = number, None
        while index < len(jobs) and not anywhere(own, news.stopping()):
            outcome = _attempt(index, jobs[index], work, group)
            if isinstance(outcome.error, StoppedError):
                news.raise_alarm()
                break
            if own.rank == 0:
                outcomes.append(outcome)
                news.tell(outcome)
            try:
                index = on_root(own, tickets.take)
            except PararegError as error:
                failure = error
                news.raise_alarm()
        news.wait_for_all()
        with agreed(comm):
            if failure := failure or news.failure:
                raise failure
        outcomes = [each for theirs in comm.allgather(outcomes) for each in theirs]
    if len(outcomes) < len(jobs):
        raise StoppedError(
            f"stopped on request, with {len(outcomes)} of {len(jobs)} ended; "
            "repeat the command to go on"
        )
    return sorted(outcomes, key=lambda outcome: outcome.index)


def _attempt(index: int, job: Job, work: Callable[[Job, Group], T], group: Group) -> Outcome[T]:
    started, value, failure = perf_counter(), None, None
    try:
        value = work(job, group)
    except PararegError as error:
        failure = type(error)(*error.args)  # without the traceback, whose frames hold the fields
    except Exception as error:
        if group.comm.size > 1 or os.environ.get("PARAREG_TRACEBACK"):
            raise  # the group's other ranks know nothing of it, and would wait for ever
        failure = RunError(describe(error, group.comm))
    return Outcome(index, value, failure, perf_counter() - started)


class _Tickets:
    """The numbers of the jobs that nobody has taken. Those taken are always the lowest."""

    def __init__(self, folder: Path | None, first: int, end: int) -> None:
        self._folder, self._next, self._end = folder, first, end

    def take(self) -> int:
        """The next job's number, or one past the last."""
        while self._folder and self._next < self._end:
            with writing(self._folder):
                stride = 1  # doubling spares the file system a question for each of many groups
                while (self._folder / str(self._next + stride - 1)).exists():
                    self._next, stride = self._next + stride, 2 * stride
                if stride > 1:
                    continue
                try:
                    (self._folder / str(self._next)).mkdir()
                    break
                except FileExistsError:
                    self._next += 1
        self._next += 1
        return self._next - 1


@contextmanager
def _tickets(scratch: Path, groups: int, jobs: int, comm: Comm) -> Iterator[_Tickets]:
    if groups in (1, jobs):  # nothing is left to compete for
        yield _Tickets(None, groups, jobs)
        return

    def clear() -> None:
        for folder in scratch.glob("taken-*"):
            shutil.rmtree(folder, ignore_errors=True)

    def begin() -> Path:
        clear()  # what a killed run has left
        folder = scratch / f"taken-{uuid4().hex}"  # a new name is in no host's cache
        with writing(scratch):
            folder.mkdir()
        return folder

    with claimed(scratch, comm, temporary=True):
        try:
            yield _Tickets(on_root(comm, begin), groups, jobs)
        finally:
            if comm.rank == 0:
                clear()


class _News(Generic[T]):
    """Outcomes and alarms go to rank 0, which passes an alarm on to each group's first rank."""

    def __init__(
        self,
        comm: Comm,
        leaders: list[int],
        jobs: int,
        stop: Callable[[], bool] | None,
        progress: Callable[[Outcome[T], Tally], object] | None,
    ) -> None:
        self._comm, self._leaders, self._jobs = comm, leaders, jobs
        self._stop, self._progress = stop, progress
        self._alarmed, self._sent, self._received = False, list[Any](), 0
        self._seconds: list[float] = []
        self.failure: PararegError | None = None  # of the caller's own functions

    def stopping(self) -> bool:
        """Read what has come, and say whether to stop."""
        # A probe may only set the transfer going, so ask twice.
        while message := self._comm.improbe() or self._comm.improbe():
            self._received += 1
            if (outcome := message.recv()) is not None:
                self.tell(outcome)
            elif self._comm.rank == 0:
                self.raise_alarm()
            else:
                self._alarmed = True
        if self._stop and not self._alarmed and self._guarded(self._stop):
            self.raise_alarm()
        return self._alarmed

    def raise_alarm(self) -> None:
        """Have every group stop."""
        if not self._alarmed:
            self._alarmed = True
            told = [0] if self._comm.rank else self._leaders[1:]
            self._sent += [self._comm.isend(None, rank) for rank in told]

    def tell(self, outcome: Outcome[T]) -> None:
        """Count a job as ended."""
        if self._comm.rank:
            self._sent.append(self._comm.isend(outcome, 0))
            return
        self._seconds.append(outcome.seconds)
        groups, left = len(self._leaders), self._jobs - len(self._seconds)
        usual = fmean(self._seconds[-_RECENT_JOBS * groups :])
        if self._progress:
            tally = Tally(len(self._seconds), self._jobs, usual * max(left / groups, 1))
            self._guarded(self._progress, outcome, tally)

    def wait_for_all(self) -> None:
        """Sleep until every group has ended, and leave no message on its way. Collective."""
        sleep_until_all_arrive(self._comm, self.stopping)
        self._alarmed = True  # so no more are sent
        while total(self._comm, len(self._sent) - self._received):
            self.stopping()
        for request in self._sent:
            request.wait()
        self._comm.Free()

    def _guarded(self, function: Callable[..., object], *arguments: object) -> object:
        """An error on one rank, such as a closed pipe, must stop the others in good order."""
        try:
            return function(*arguments)
        except Exception as error:
            self.failure = self.failure or RunError(describe(error, self._comm))
            self.raise_alarm()
            return None
