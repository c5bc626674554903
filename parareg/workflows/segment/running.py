"""`segment`: from an image and atlases to its labels. Everything here is collective."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parareg.io.images import ImageLike
from parareg.results.folder import Folder
from parareg.results.result import load
from parareg.spectral.ranks import Comm, agreed
from parareg.workflows.batch.command import Batch, Call, JobResult, Pace, Progress
from parareg.workflows.batch.companions import Companions
from parareg.workflows.batch.contents import member_folder
from parareg.workflows.batch.groups import Group
from parareg.workflows.batch.solving import (
    Registered,
    draw_reports,
    job_result_of,
    registered,
    row_of,
    troubled,
)
from parareg.workflows.batch.table import Row
from parareg.workflows.entry import entry_point
from parareg.workflows.segment.atlases import Atlases, checked_pairs
from parareg.workflows.segment.files import CONFIDENCE, draw_segmentation, write_fused
from parareg.workflows.segment.fusing import Fused, Fusion, trusted

_LEFT_OUT = (
    "It matches the image less surely than the other atlases, and had no vote: "
    "check that it shows the same anatomy."
)
_OUTVOTED = (
    "Its labels disagree with those of the other atlases, and had no vote: "
    "check that they belong to its image, and are numbered as the others are."
)


@dataclass(frozen=True)
class Segmentation(Registered):
    """An image's labels.

    Attributes:
        folder: Where they are kept.
        rows: Those of atlases.csv.
        labels: The file of the labels.
        confidence: The file of the winning label's share of the votes at each voxel.
        volumes: The rows of volumes.csv.
    """

    labels: Path
    confidence: Path
    volumes: list[Row]


@entry_point
def segment(
    image: ImageLike,
    atlas: Sequence[Sequence[ImageLike]],
    *,
    output: str | os.PathLike[str],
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
) -> Segmentation:
    """Register atlases to an image, and fuse their labels. Collective over `comm`.

    Args:
        image: What is to be labelled. It is the fixed image of every registration.
        atlas: A list of (image, labels), with one pair for each atlas.
        output: The folder for the labels and the results.
        masks: A mask for each atlas. That of the image is `fixed_mask`.
        also: A list of (images, weight, metric), whose last two may be left out. The images are
            one for the image, and then one for each atlas.
        spacing: The voxel size, per axis, of inputs that have no geometry of their own.
        ranks_per_pair: The size of the groups that take the atlases; by default chosen.
        ranks: Start so many ranks on this machine for the call; "auto" is one for each core.
        comm: Any intracommunicator; by default the world.
        callback: Called on rank 0 for each atlas that has been registered.
        stop: True on any rank ends the run with checkpoints, and `StoppedError`.
        resume: Go on from what `output` holds, if anything.
        overwrite: Replace what `output` holds.
        quiet: Issue no warnings.
        **options: The fields of `Options`.
    """
    call = Call(output, ranks_per_pair, comm, callback, stop, resume, overwrite, quiet)
    with agreed(call.ranks):
        pairs, companions = checked_pairs(atlas), Companions.of(masks, also, options)
    with Batch.opened("segment", {}, options, call) as batch:
        atlases = Atlases.checked(image, pairs, companions, spacing, batch)
        inputs = [image, *(each for pair in pairs for each in pair), *companions.inputs]
        count, folder, fusion = len(pairs), batch.folder.path, Fusion(atlases, batch, stop)
        batch.begin(atlases.fingerprints, inputs, count, Pace(count, count))
        if not (outcome := (earlier := batch.finished(atlases.members))):
            jobs = _registered(atlases, batch)
            fused = fusion.of(trusted(jobs))
            written = write_fused(folder, fused, atlases.names, spacing)
            _doubt_those_left_out(fused, jobs, batch)
            batch.keep_only_outputs(count)
            draw_reports(batch, {i: (atlases.image, atlases.members[i]) for i in troubled(jobs)})
            outcome = batch.finish(_rows(atlases, jobs, fused), **written)
        if batch.lacks_picture():
            draw_segmentation(folder, outcome["image"], fusion.image())
        files = folder / outcome["image"], folder / CONFIDENCE
        return Segmentation(
            folder, outcome["rows"], batch.comm, *files, outcome["volumes"], reused=bool(earlier)
        )


def _registered(atlases: Atlases, batch: Batch) -> list[JobResult]:
    def work(index: int, group: Group) -> JobResult:
        pair = atlases.image, atlases.members[index]
        folder = member_folder(batch.folder.path, index)
        result = registered(batch, pair, batch.request, None, folder, group)
        return job_result_of(result) | {"linear_match": result.summary["match"]["linear"]}

    done = batch.each("atlas", range(len(atlases.members)), work)
    return [done[index] for index in sorted(done)]


def _doubt_those_left_out(fused: Fused, jobs: list[JobResult], batch: Batch) -> None:
    """Say so in the table, and in each one's summary, which the review page reads."""
    for index in sorted(set(range(len(jobs))) - set(fused.voters)):
        doubt = _OUTVOTED if index in fused.outvoted else _LEFT_OUT
        jobs[index]["doubts"] = doubts = list(dict.fromkeys([*jobs[index]["doubts"], doubt]))
        folder = Folder(member_folder(batch.folder.path, index), batch.comm)
        folder.write_summary(load(folder.path, comm=batch.comm).summary | {"doubts": doubts})


def _rows(atlases: Atlases, jobs: list[JobResult], fused: Fused) -> list[Row]:
    return [
        {
            "atlas": index,
            "image": atlases.members[index].name,
            "labels": atlases.labels[index].name,
            "voted": int(index in fused.voters),
            "agreement": fused.agreements[index],
        }
        | row_of(job)
        for index, job in enumerate(jobs)
    ]
