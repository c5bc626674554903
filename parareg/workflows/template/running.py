"""`template`: from a cohort to its template, round by round. Everything here is collective."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.images import ImageLike
from parareg.settings import rules
from parareg.settings.tuning import batches as tuning
from parareg.spectral.ranks import Comm, agreed
from parareg.workflows.batch.command import Batch, Call, JobResult, Progress
from parareg.workflows.batch.companions import Companions
from parareg.workflows.batch.members import listed
from parareg.workflows.batch.solving import Registered, draw_reports, row_of, troubled
from parareg.workflows.batch.table import Row
from parareg.workflows.entry import entry_point
from parareg.workflows.template.cohort import Cohort
from parareg.workflows.template.rounds import Rounds

_ROUNDS = rules.count(0, 100)


@dataclass(frozen=True)
class Template(Registered):
    """A cohort's template.

    Attributes:
        folder: Where it is kept.
        rows: Those of subjects.csv.
        image: The template's file.
        also: The file of each further contrast's template.
    """

    image: Path
    also: list[Path]


@entry_point
def template(
    *images: ImageLike,
    output: str | os.PathLike[str],
    rounds: int | None = None,
    masks: Any = None,
    also: Any = None,
    spacing: Any = None,
    ranks_per_pair: int | None = None,
    ranks: int | str | None = None,
    comm: Comm | None = None,
    callback: Callable[[Progress], object] | None = None,
    stop: Callable[[], bool] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> Template:
    """Build the mean shape and appearance of some subjects, and register each to it. Collective.

    Args:
        *images: The subjects, or a list of them.
        output: The folder for the template and the results.
        rounds: How often the template is improved after the linear round; by default 3.
        masks: A mask for each subject. What it leaves out is neither matched nor averaged.
        also: A list of (images, weight, metric), with an image for each subject. The weight and
            the metric may be left out. Each entry gets a template of its own.
        spacing: The voxel size, per axis, of inputs that have no geometry of their own.
        ranks_per_pair: The size of the groups that take the subjects; by default chosen.
        ranks: Start so many ranks on this machine for the call; "auto" is one for each core.
        comm: Any intracommunicator; by default the world.
        callback: Called on rank 0 for each subject that ends a round.
        stop: True on any rank ends the run with checkpoints, and `StoppedError`.
        resume: Go on from what `output` holds, if anything.
        overwrite: Replace what `output` holds.
        quiet: Issue no warnings.
        **options: The fields of `Options`.
    """
    call = Call(output, ranks_per_pair, comm, callback, stop, resume, overwrite, quiet)
    with agreed(call.ranks):
        companions = Companions.of(masks, also, options)
        if rounds is not None and _ROUNDS.read(rounds) is None:
            raise InputError(f"--rounds must be {_ROUNDS.expected}, not {rounds!r}")
    own = {"rounds": None if rounds is None else _ROUNDS.read(rounds)}
    with Batch.opened("template", own, options, call) as batch:
        cohort = Cohort.checked(listed(images), companions, spacing, batch)
        plan = Rounds(cohort, batch, batch.manifest.arguments.get("rounds", tuning.ROUNDS))
        batch.begin(
            cohort.fingerprints,
            [*listed(images), *companions.inputs],
            len(cohort.members),
            plan.pace(),
        )
        if outcome := (earlier := batch.finished(cohort.members)):
            if batch.lacks_picture():
                plan.draw(outcome.get("matches", []), outcome["rows"])
        else:
            last = plan.linear()
            for number in range(1, plan.count + 1):
                last = plan.deformable(number, last)
            fixed, job_results = plan.final(last)
            batch.keep_only_outputs(len(job_results))
            draw_reports(batch, {i: (fixed, cohort.members[i]) for i in troubled(job_results)})
            rows, matches = _rows(cohort, job_results, last["kept"]), last.get("matches", [])
            if not batch.request["no_report"]:
                plan.draw(matches, rows)
            further = [Path(str(each.image)).name for each in fixed.further]
            outcome = batch.finish(rows, image=Path(fixed.name).name, also=further, matches=matches)
        folder = batch.folder.path
        files = [folder / name for name in outcome.get("also", ())]
        return Template(
            folder,
            outcome["rows"],
            batch.comm,
            folder / outcome["image"],
            files,
            reused=bool(earlier),
        )


def _rows(cohort: Cohort, job_results: list[JobResult], kept: list[int]) -> list[Row]:
    return [
        {"subject": index, "image": member.name, "in_template": int(index in kept)} | row_of(job)
        for index, (member, job) in enumerate(zip(cohort.members, job_results, strict=True))
    ]
