"""The batch runner under sweeps, series and templates. Everything here is collective."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair, Sources
from parareg.prepare.reading import Prepared, PreparedImage, paired, prepare_image
from parareg.results.result import Result
from parareg.settings.request import Request
from parareg.spectral.ranks import Comm, in_groups
from parareg.workflows.batch.group_size import Demand
from parareg.workflows.batch.groups import Group, Outcome, Split, Tally, share_out
from parareg.workflows.pair import Refinement, register_pair
from parareg.workflows.run import Run
from parareg.workflows.start import Initialisation

Job = TypeVar("Job")
T = TypeVar("T")


class Runner:
    """Runs lists of jobs on groups of ranks.

    The groups outlive a list for as long as their number stays the same. Each of them can
    therefore keep the fixed image that it prepared last, and many jobs share one.

    Attributes:
        demand: What the largest pair needs. It sizes the groups unless `ranks_per_pair` does.
    """

    def __init__(
        self, comm: Comm, scratch: Path, ranks_per_pair: int | None, stop: Callable[[], bool] | None
    ) -> None:
        self.comm, self.demand = comm, Demand()
        self._scratch, self._ranks_per_pair, self._stop = scratch, ranks_per_pair, stop
        self._communicators = ExitStack()
        self._split: Split | None = None
        self._fixed: tuple[object, PreparedImage] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._fixed = None
        self._communicators.__exit__(*error)

    def run(
        self,
        jobs: Sequence[Job],
        work: Callable[[Job, Group], T],
        progress: Callable[[Outcome[T], Tally], object] | None = None,
    ) -> list[Outcome[T]]:
        """Do each job on one group, and give every rank all outcomes, as `share_out` does."""
        if not jobs:
            return []
        size = self._ranks_per_pair or self.demand.ranks_per_pair(len(jobs), self.comm.size)
        return share_out(
            jobs,
            work,
            self.comm,
            ranks_per_job=size,
            scratch=self._scratch,
            stop=self._stop,
            progress=progress,
            split=self._lasting_split,
        )

    def register(
        self,
        sources: Sources,
        request: Request,
        run: Run,
        shared_as: Hashable | None,
        initialisation: Initialisation | None = None,
        refine: Refinement | None = None,
    ) -> Result:
        """Register one job's pair on its group. `shared_as` is as for `prepare`."""
        return register_pair(
            sources, request, run, partial(self.prepare, shared_as), initialisation, refine
        )

    def prepare(
        self, shared_as: Hashable | None, pair: Pair, request: Request, notes: Notes
    ) -> Prepared:
        """Read a job's pair on its group.

        Jobs that give the same `shared_as` have the same fixed image and fixed mask, which are
        then read only once. With None, nothing is kept.
        """
        grid = pair.fixed.geometry
        key = shared_as, grid.to_json(), request.dtype, request.preset(grid.ndim).as_given
        if self._fixed and self._fixed[0] == key:
            fixed = self._fixed[1]
        else:
            self._fixed = None  # The old image makes room before the new one is read.
            fixed = prepare_image(pair.fixed, request, request["fixed_mask"], pair.spacing, "fixed")
            self._fixed = None if shared_as is None else (key, fixed)
        moving = prepare_image(pair.moving, request, request["moving_mask"], pair.spacing, "moving")
        return paired(pair, fixed, moving, request, notes)

    @contextmanager
    def _lasting_split(self, comm: Comm, groups: int) -> Iterator[Split]:
        if self._split is None or len(self._split[2]) != groups:
            self._fixed = None  # Its blocks belong to the old group's ranks.
            self._communicators.close()
            self._split = self._communicators.enter_context(in_groups(comm, groups))
        yield self._split
