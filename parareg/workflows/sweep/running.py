"""`sweep`: a study's runs, shared out among groups of ranks. Everything here is collective."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parareg.errors import InputError, PararegWarning, RunError
from parareg.io.atomic import remove_path, write_bytes, writing
from parareg.prepare.notes import Notes
from parareg.results.contents import SUMMARY
from parareg.results.identity import release_warnings
from parareg.results.result import Result
from parareg.results.review_page import REVIEW, is_review
from parareg.settings import rules
from parareg.settings.rules import checked_flag
from parareg.solve.state import Iteration
from parareg.spectral.ranks import SELF, Comm, agreed, checked_comm, ending_all_ranks, on_root
from parareg.workflows.batch.group_size import checked_ranks_per_pair, choose_ranks_per_pair
from parareg.workflows.batch.groups import Group, Outcome, Tally
from parareg.workflows.batch.reviewing import write_own_review
from parareg.workflows.batch.runner import Runner
from parareg.workflows.batch.table import Row
from parareg.workflows.entry import entry_point
from parareg.workflows.run import Run as PairRun
from parareg.workflows.sweep.one_run import perform
from parareg.workflows.sweep.reviewing import listed_runs
from parareg.workflows.sweep.study import MANIFEST, Run, Study
from parareg.workflows.sweep.table import rows_of
from parareg.workflows.watch import Watch

Ended = Outcome[dict[str, Any]]
_BRIEF = ("iterations", "ranks", "shortfall", "match", "doubts")  # of a summary, sent to all


@entry_point
def sweep(
    file: str | os.PathLike[str],
    *,
    index: int | None = None,
    part: str | None = None,
    ranks_per_pair: int | None = None,
    ranks: int | str | None = None,
    comm: Comm | None = None,
    callback: Callable[[Row], object] | None = None,
    stop: Callable[[], bool] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> list[Row]:
    """Do the runs of a sweep file, and return their rows of `collect`'s table. Collective.

    Finished runs are skipped, and broken ones are resumed. A run that fails raises nothing: its
    row has the status `failed`, and a `message`.

    Args:
        file: The TOML file.
        index: Do only this run, counted from 0.
        part: "I/N" does only the runs I, I + N, I + 2N and so on.
        ranks_per_pair: The size of the groups that take the runs; by default chosen.
        ranks: Start so many ranks on this machine for the call; "auto" is one for each core.
        comm: Any intracommunicator; by default the world.
        callback: Called on rank 0 with the row of each run that ends.
        stop: True on any rank ends every run with a checkpoint, and `StoppedError`.
        overwrite: Redo the runs that are outdated. Those that are done stay.
        quiet: Issue no warnings. The summaries list them in any case.
    """
    comm = checked_comm(comm)
    with ending_all_ranks(comm):
        overwrite, quiet = checked_flag("overwrite", overwrite), checked_flag("quiet", quiet)
        plan = Plan.of(Path(file), index, part, ranks_per_pair, comm)

        class Told(Listener):
            def ended(self, run: Run, outcome: Ended, tally: Tally) -> None:
                if callback:
                    callback(*rows_of(plan.study, [run]))

        plan.execute(Told(warns=not quiet), stop, overwrite=overwrite)
        return on_root(comm, lambda: rows_of(plan.study, plan.runs))


@dataclass(frozen=True)
class Listener:
    """Is told how a sweep goes, and by default does nothing with it."""

    warns: bool = True

    @contextmanager
    def during(self, run: Run, group: Group) -> Iterator[Callable[[Iteration], object] | None]:
        """On each rank of a run's group: yields the callback for its iterations."""
        yield None

    def finished(self, run: Run, group: Group, result: Result) -> None:
        """On each rank of a run's group, if it has a result."""

    def ended(self, run: Run, outcome: Ended, tally: Tally) -> None:
        """On rank 0, for any group's run."""


@dataclass(frozen=True)
class Plan:
    """The runs that one command is to do, and the ranks that each gets."""

    study: Study
    runs: list[Run]
    ranks_per_pair: int
    has_work_left: bool
    comm: Comm

    @classmethod
    def of(cls, file: Path, index: Any, part: Any, ranks_per_pair: Any, comm: Comm) -> "Plan":
        """Refuse what is wrong with the file or the arguments, before anything is written."""
        study = on_root(comm, lambda: Study.read(file).as_begun())
        with agreed(comm):
            runs = study.runs[_chosen(len(study.runs), index, part, file)]
            size = checked_ranks_per_pair(ranks_per_pair, comm)
        left = on_root(
            comm, lambda: [r for r in runs if not (study.folder_of(r) / SUMMARY).exists()]
        )
        if size is None:
            pairs = [(run.sources(comm), run.request(study.defaults)) for run in left or runs]
            size = choose_ranks_per_pair(pairs, comm)
        return cls(study, runs, size, bool(left), comm)

    def execute(
        self, listener: Listener, stop: Callable[[], bool] | None, *, overwrite: bool
    ) -> list[Ended]:
        """Do the runs. Each outcome's value holds a few entries of its run's summary."""
        study, uses = self.study, Counter(run.fixed_side for run in self.runs)

        def work(run: Run, group: Group) -> dict[str, Any]:
            crowded = group.groups > 1  # Then a warning must say whose it is.
            notes = Notes(group.comm, quiet=crowded or not listener.warns)
            folder, request = study.folder_of(run), run.request(study.defaults)
            shared_as = run.fixed_side if uses[run.fixed_side] > 1 else None
            with listener.during(run, group) as callback:

                def register(afresh: bool) -> Result:
                    how = PairRun(notes, Watch(callback, group.stop), folder, not afresh, afresh)
                    return runner.register(run.sources(group.comm), request, how, shared_as)

                result = perform(run, study, register, group.comm, overwrite=overwrite)
            if crowded and listener.warns and group.comm.rank == 0:
                for message in notes.messages:
                    warnings.warn(f"{run.title}: {message}", PararegWarning, stacklevel=1)
            listener.finished(run, group, result)
            return {key: result.summary.get(key) for key in _BRIEF} | {"reused": result.reused}

        def tell(ended: Ended, tally: Tally) -> None:
            listener.ended(self.runs[ended.index], ended, tally)

        _write_manifest(study, self.comm)
        of_the_sweep = Notes(self.comm, quiet=not listener.warns)
        for message in release_warnings(study.begun_by, "sweep") * self.has_work_left:
            of_the_sweep.warn(message)
        scratch = study.folder / f".runs-{self.runs[0].index}-{len(self.runs)}"
        with Runner(self.comm, scratch, self.ranks_per_pair, stop) as runner:
            outcomes = runner.run(self.runs, work, tell)
        self._review(outcomes, of_the_sweep)
        return outcomes

    def _review(self, outcomes: list[Ended], notes: Notes) -> None:
        """The tasks of an array would each draw all runs, so they only remove a stale page."""
        study, comm, page = self.study, self.comm, self.study.folder / REVIEW
        is_wanted = any(
            not (r.options.get("no_report") or r.options.get("no_export")) for r in self.runs
        )
        if is_wanted and len(self.runs) == len(study.runs):
            write_own_review(on_root(comm, lambda: listed_runs(study)), study.folder, notes, comm)
        elif not all(each.value and each.value["reused"] for each in outcomes):
            on_root(comm, lambda: remove_path(page) if is_review(page) else None)


def _write_manifest(study: Study, comm: Comm) -> None:
    """List the runs in the sweep's folder, so that `collect` knows which are missing."""

    def write() -> None:
        try:
            with writing(study.folder):
                study.folder.mkdir(parents=True, exist_ok=True)
            write_bytes(study.folder / MANIFEST, study.manifest(), SELF)
        except RunError as error:
            raise InputError(f"{error}; set output in the sweep file") from None

    on_root(comm, write)


def _chosen(count: int, index: Any, part: Any, file: Path) -> slice:
    if index is not None and part is not None:
        raise InputError("--index and --part both choose the runs; give only one")
    if index is not None:
        if (first := rules.count(0, count - 1).read(index)) is None:
            raise InputError(f"--index must be from 0 to {count - 1} for {file}, not {index}")
        return slice(first, first + 1)
    if part is None:
        return slice(None)
    found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", str(part))
    if not found or not int(found[1]) < min(int(found[2]), count):
        raise InputError(
            f"--part must be I/N, such as 0/4, with I below N and below {file}'s {count} runs, "
            f"not {part}"
        )
    return slice(int(found[1]), None, int(found[2]))
