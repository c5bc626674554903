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
from parareg.workflows.batch.members import listed
from parareg.workflows.batch.running import Batch, Call, Gist, Progress, refuse_options
from parareg.workflows.batch.solving import Registered, draw_reports, row_of, troubled
from parareg.workflows.sweep.table import Row
from parareg.workflows.template.cohort import Cohort
from parareg.workflows.template.rounds import Rounds

MASKS = ("fixed_mask", "moving_mask")
_ROUNDS = rules.count(0, 100)


@dataclass(frozen=True)
class Template(Registered):
    """A cohort's template.

    Attributes:
        folder: Where it is kept.
        rows: Those of subjects.csv.
        image: The template's file.
    """

    image: Path


def template(
    *images: ImageLike,
    output: str | os.PathLike[str],
    rounds: int | None = None,
    spacing: Any = None,
    ranks_per_pair: int | None = None,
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
        spacing: The voxel size, per axis, of inputs that have no geometry of their own.
        ranks_per_pair: The size of the groups that take the subjects; by default chosen.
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
        refuse_options("template", MASKS, options)
        if rounds is not None and _ROUNDS.read(rounds) is None:
            raise InputError(f"--rounds must be {_ROUNDS.expected}, not {rounds!r}")
    own = {"rounds": None if rounds is None else _ROUNDS.read(rounds)}
    with Batch.opened("template", own, options, call) as batch:
        cohort = Cohort.checked(listed(images), spacing, batch)
        plan = Rounds(cohort, batch, batch.ledger.arguments.get("rounds", tuning.ROUNDS))
        batch.begin(cohort.fingerprints, [each.name for each in cohort.members], plan.pace())
        if not (outcome := batch.finished()):
            last = plan.linear()
            for number in range(1, plan.count + 1):
                last = plan.deformable(number, last)
            fixed, gists = plan.final(last)
            draw_reports(batch, {i: (fixed, cohort.members[i]) for i in troubled(gists)})
            plan.draw(last, gists)
            rows = _rows(cohort, gists, last["kept"])
            outcome = batch.finish(rows, image=Path(fixed.name).name)
        folder = batch.folder.path
        return Template(folder, outcome["rows"], batch.comm, folder / outcome["image"])


def _rows(cohort: Cohort, gists: list[Gist], kept: list[int]) -> list[Row]:
    return [
        {"subject": index, "image": member.name, "in_template": int(index in kept)} | row_of(gist)
        for index, (member, gist) in enumerate(zip(cohort.members, gists, strict=True))
    ]
