"""A series, a template or a segmentation: its folder, and jobs that outlive a stop. Collective."""

import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple, TypeAlias, TypeVar

from parareg.errors import InputError, StoppedError
from parareg.io.atomic import write_bytes, writing
from parareg.prepare.notes import Notes
from parareg.results.contents import SUMMARY, missing_outputs, wanted_outputs
from parareg.results.folder import Folder, claimed
from parareg.results.guard import option_inputs
from parareg.results.identity import refuse_another_run, release_warnings
from parareg.results.result import load
from parareg.results.review_page import REVIEW
from parareg.settings import limits
from parareg.settings.catalogue import RULES, flag
from parareg.settings.presets import Defaults
from parareg.settings.request import Request
from parareg.settings.rules import checked_flag
from parareg.solve.memory import limit_of
from parareg.spectral.field import Shape
from parareg.spectral.ranks import Comm, agreed, checked_comm, ending_all_ranks, on_root
from parareg.version import __version__
from parareg.workflows.batch import contents
from parareg.workflows.batch.contents import PICTURES, TABLES, WORK, member_folder
from parareg.workflows.batch.group_size import Demand, checked_ranks_per_pair
from parareg.workflows.batch.groups import Group, Outcome, Tally
from parareg.workflows.batch.manifest import Manifest
from parareg.workflows.batch.members import Member
from parareg.workflows.batch.reviewing import listed_members, write_own_review
from parareg.workflows.batch.runner import Runner
from parareg.workflows.batch.table import Row, as_csv

Job = TypeVar("Job")
T = TypeVar("T")
JobResult: TypeAlias = dict[str, Any]  # what all ranks learn of a job, as JSON holds it

# Each of these belongs to one pair of images.
OF_ONE_PAIR = (
    "fixed_points",
    "moving_points",
    "points_weight",
    "initial_transform",
    "transform_convention",
    "initial_velocity",
)


class Progress(NamedTuple):
    """A job that has ended: in which `stage`, of which image, and how far the whole has come."""

    stage: str
    image: int
    match: float | None
    doubts: list[str]
    tally: Tally


@dataclass(frozen=True)
class Call:
    """How a command was called, its images and options aside."""

    output: Any
    ranks_per_pair: Any = None
    comm: Comm | None = None
    callback: Callable[[Progress], object] | None = None
    stop: Callable[[], bool] | None = None
    resume: bool = False
    overwrite: bool = False
    quiet: bool = False

    def __post_init__(self) -> None:
        for name in ("resume", "overwrite", "quiet"):
            checked_flag(name, getattr(self, name))

    @property
    def ranks(self) -> Comm:
        """All that take part."""
        return checked_comm(self.comm)


@dataclass
class Pace:
    """The jobs that are foreseen and those that are done, with their costs in any one unit."""

    jobs: int = 0
    cost: float = 0.0
    ended: int = 0
    spent: float = 0.0  # of this process alone, which `started` times
    started: float = field(default_factory=perf_counter)

    def add(self, jobs: int, cost: float) -> None:
        """Foresee more jobs."""
        self.jobs, self.cost = self.jobs + jobs, self.cost + jobs * cost

    def after(self, jobs: int, cost: float, *, earlier: bool = False) -> Tally:
        """Count jobs as done: just now, or by an `earlier` process."""
        self.ended, self.cost = self.ended + jobs, self.cost - jobs * cost
        self.spent += 0 if earlier else jobs * cost
        left = (perf_counter() - self.started) * max(self.cost, 0) / (self.spent or 1)
        return Tally(self.ended, max(self.jobs, self.ended), left)


class Batch:
    """One run of `series`, `template` or `segment` in a folder that it holds."""

    def __init__(
        self, folder: Folder, manifest: Manifest, request: Request, call: Call, runner: Runner
    ) -> None:
        self.folder, self.comm, self.runner = folder, folder.comm, runner
        self.manifest, self._call = manifest, call
        self.outputs, self._chosen = wanted_outputs(request.given), request["outputs"]
        # Later jobs start from earlier ones' velocities, so results are made lean only at the end.
        whole = {} if self._chosen is None else {"outputs": None, "no_export": True}
        self.request = replace(request, given=request.given | whole)
        self.work, self.pace = folder.path / WORK, Pace()
        self._notes = Notes(self.comm, quiet=call.quiet)

    @classmethod
    @contextmanager
    def opened(
        cls, command: str, own: dict[str, Any], options: dict[str, Any], call: Call
    ) -> Iterator["Batch"]:
        """Check the options. Those that a resumed run leaves out are taken from its manifest."""
        comm = call.ranks
        with ending_all_ranks(comm):
            with agreed(comm):
                _refuse_options_of_one_pair(command, options)
                request = Request.of(options, resuming=call.resume)
                size = checked_ranks_per_pair(call.ranks_per_pair, comm)
            with (
                claimed(call.output, comm) as folder,
                Runner(comm, folder.path / ".jobs", size, call.stop) as runner,
            ):
                new = Manifest.of(command, own, request)
                manifest = on_root(comm, lambda: _continued(new, folder.path, call))
                stored = {name: each for name, each in manifest.arguments.items() if name in RULES}
                request = Request.of(stored | request.given, Defaults.from_json(manifest.defaults))
                try:
                    yield cls(folder, manifest, request, call, runner)
                except StoppedError:
                    raise StoppedError(
                        f"stopped on request; --resume goes on from what {folder.path} holds"
                    ) from None

    def keep_only_matrices(self) -> None:
        """Write lean results from the first, and no fields beside them unless --outputs asks."""
        if self._chosen is None:
            self._chosen = tuple(n for n in self.outputs if n in ("linear_transform", "report"))
        self.outputs = [name for name in self.outputs if name in self._chosen]
        lean = {"outputs": self._chosen, "no_export": False}
        self.request = replace(self.request, given=self.request.given | lean)

    def warn(self, *messages: str) -> None:
        """Issue each warning once, and not without end."""
        for message in messages:
            is_full = len(self._notes.messages) >= limits.MOST_WARNINGS
            self._notes.warn("further warnings are in the summaries" if is_full else message)

    def expect_images(self, shapes: Sequence[Shape]) -> None:
        """Size the groups for the largest."""
        available = self.comm.bcast(limit_of(None, self.comm))
        demands = [Demand.of(shape, shape, self.request, available) for shape in set(shapes)]
        self.runner.demand = Demand(*map(max, self.runner.demand, *demands))

    def begin(
        self, fingerprints: dict[str, str], inputs: Sequence[Any], count: int, pace: Pace
    ) -> None:
        """Once the `count` images are checked, make sure of the folder and start the clock."""
        manifest, path, self.pace = self.manifest, self.folder.path, pace
        differences = manifest.differences(fingerprints, {})
        if manifest.fingerprints and not differences:
            if not manifest.outcome:
                self.warn(*release_warnings(manifest.begun_by, manifest.command))
            return
        if manifest.fingerprints and not self._call.overwrite:
            refuse_another_run(path, differences)
        inputs = [*inputs, *option_inputs(self.request.given)]
        on_root(self.comm, lambda: contents.make_room(path, manifest.command, count, inputs))
        self.manifest = replace(
            manifest, fingerprints=fingerprints, outcome=None, begun_by=__version__
        )
        self.manifest.write(self.folder)
        self.make(self.work)

    def finished(self, members: Sequence[Member]) -> dict[str, Any] | None:
        """What `finish` was given, if this run has ended before. Missing exports are written."""
        if outcome := self.manifest.outcome:
            folders = [member_folder(self.folder.path, i) for i in range(len(outcome["rows"]))]
            files = [self.folder.path / outcome["image"], *(each / SUMMARY for each in folders)]
            if lost := on_root(self.comm, lambda: [f for f in files if not f.exists()]):
                raise InputError(f"{lost[0]} has gone; start afresh with --overwrite alone")
            self.remove(self.work)
            self._add_outputs(members)
            if not self.folder.has(REVIEW):
                self._review()
        return outcome

    def keep_only_outputs(self, count: int) -> None:
        """Under `--outputs`, replace each image's result by a lean one with those files."""

        def rewrite(index: int, group: Group) -> JobResult:
            with claimed(member_folder(self.folder.path, index), group.comm) as folder:
                result = load(folder.path, comm=group.comm)
                if result.summary["options"].get("outputs") is None:
                    result.summary["options"] |= {"outputs": self._chosen, "no_export": False}
                    result.write(folder)
            return {}

        if self._chosen is not None:
            self.each("outputs", range(count), rewrite, cost=0)

    def lacks_picture(self) -> bool:
        """Whether the command's picture is asked for, and not there."""
        return not (self.request["no_report"] or self.folder.has(PICTURES[self.manifest.command]))

    def finish(self, rows: list[Row], **outcome: Any) -> dict[str, Any]:
        """Write the table, and mark the run as ended."""
        write_bytes(self.folder.path / TABLES[self.manifest.command], as_csv(rows), self.comm)
        outcome["rows"] = rows
        replace(self.manifest, outcome=outcome).write(self.folder)
        self.remove(self.work)
        self._review()
        return outcome

    def survey(self, count: int, work: Callable[[int, Notes, Comm], T]) -> list[T]:
        """Look at each image on some group. Nothing is kept, so a resumed run looks again."""

        def job(index: int, group: Group) -> tuple[T, list[str]]:
            notes = Notes(group.comm, quiet=True)
            return work(index, notes, group.comm), notes.messages

        found = self._shared_out(range(count), job, None)
        self.warn(*(message for _, messages in found for message in messages))
        return [value for value, _ in found]

    def each(
        self,
        stage: str,
        indices: Sequence[int],
        work: Callable[[int, Group], JobResult],
        cost: float = 1.0,
    ) -> dict[int, JobResult]:
        """Do those jobs of a stage that no earlier process has finished, and give all results.

        Jobs of no `cost` are not counted or shown.
        """
        folder = self.make(self.stage_folder(stage))
        job_results = on_root(
            self.comm, lambda: {i: _recalled(folder / f"{i}.json") for i in indices}
        )
        left = [index for index in indices if job_results[index] is None]
        self.pace.after((len(indices) - len(left)) * bool(cost), cost, earlier=True)

        def run(index: int, group: Group) -> JobResult:
            text = json.dumps(work(index, group))
            write_bytes(folder / f"{index}.json", text.encode(), group.comm)
            return dict(json.loads(text))

        def tell(outcome: Outcome[JobResult], _: Tally) -> None:
            if cost and (job := outcome.value) and self._call.callback:
                said = left[outcome.index], job.get("match"), job.get("doubts", [])
                self._call.callback(Progress(stage, *said, self.pace.after(1, cost)))

        job_results |= dict(zip(left, self._shared_out(left, run, tell), strict=True))
        done = {index: job for index, job in job_results.items() if job is not None}
        self.warn(*(message for job in done.values() for message in job.get("warnings", ())))
        return done

    def once(self, name: str, work: Callable[[], JobResult], jobs: int, cost: float) -> JobResult:
        """A step that holds some `jobs`, unless an earlier process has finished it."""
        path = self.work / f"{name}.json"
        if (job := on_root(self.comm, lambda: _recalled(path))) is None:
            text = self.comm.bcast(json.dumps(work()))
            write_bytes(path, text.encode(), self.comm)
            return dict(json.loads(text))
        self.pace.after(jobs, cost, earlier=True)
        return job

    def stage_folder(self, stage: str) -> Path:
        """For what a stage's jobs leave to later ones. Not collective."""
        return self.work / stage.replace(" ", "-")

    def make(self, folder: Path) -> Path:
        """A folder, if it is not there."""

        def make() -> None:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)

        on_root(self.comm, make)
        return folder

    def remove(self, folder: Path, comm: Comm | None = None) -> None:
        """Remove a folder of work that is done with, on the ranks of `comm` or on all."""
        on_root(comm or self.comm, lambda: shutil.rmtree(folder, ignore_errors=True))

    def move(self, folder: Path, target: Path, comm: Comm) -> None:
        """Put the result in a folder of work in another's place, on the ranks of `comm`."""
        with claimed(target, comm) as held:
            held.take_over(folder)

    def _review(self) -> None:
        if not self.request["no_report"]:
            runs = on_root(self.comm, lambda: listed_members(self.folder.path))
            write_own_review(runs, self.folder.path, self._notes, self.comm)

    def _add_outputs(self, members: Sequence[Member]) -> None:
        """Write what each image's result lacks. Only a few of them were ever owed a report."""
        wanted = set(self.outputs) - {"report"}
        folders = [member_folder(self.folder.path, index) for index in range(len(members))]

        def add(index: int, group: Group) -> None:
            with claimed(folders[index], group.comm) as folder:
                result = load(folder.path, comm=group.comm)
                result.given["moving"] = members[index].open(group.comm)
                result.write_missing(folder, wanted)

        lacking = on_root(self.comm, lambda: [missing_outputs(f, wanted) for f in folders])
        self._shared_out([index for index, names in enumerate(lacking) if names], add, None)

    def _shared_out(
        self,
        jobs: Sequence[Job],
        work: Callable[[Job, Group], T],
        progress: Callable[[Outcome[T], Tally], object] | None,
    ) -> list[T]:
        outcomes = self.runner.run(jobs, work, progress)
        if errors := [outcome.error for outcome in outcomes if outcome.error]:
            others = f" ({len(errors) - 1} more failed)" * (len(errors) > 1)
            raise type(errors[0])(f"{errors[0]}{others}")
        return [outcome.value for outcome in outcomes if outcome.value is not None]


def _refuse_options_of_one_pair(command: str, options: Mapping[str, Any]) -> None:
    for name in OF_ONE_PAIR:
        if options.get(name) is not None:
            raise InputError(
                f"{flag(name)} belongs to one pair of images, so {command} cannot use it; "
                "leave it out, or list the pairs in a sweep"
            )


def _continued(new: Manifest, folder: Path, call: Call) -> Manifest:
    """The folder's manifest if this command goes on with its run; else the new one."""
    try:
        stored = Manifest.read(folder, new.command) if call.resume else None
        if stored:
            refuse_another_run(folder, stored.differences(None, new.arguments))
    except InputError:
        if not call.overwrite:
            raise
        return new
    if not (stored or call.overwrite):
        contents.require_unused(folder)
    return stored or new


def _recalled(path: Path) -> JobResult | None:
    """None also if a machine's crash has cut the file short."""
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError):
        return None
