"""`series`: from frames to a motion-corrected series. Everything here is collective."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parareg.io.images import ImageLike
from parareg.results.guard import input_paths
from parareg.settings.rules import checked_flag
from parareg.settings.tuning import batches as tuning
from parareg.spectral.ranks import Comm, agreed
from parareg.workflows.batch.command import Batch, Call, JobResult, Pace, Progress
from parareg.workflows.batch.companions import Companions
from parareg.workflows.batch.members import listed
from parareg.workflows.batch.solving import Registered, changed, draw_reports, row_of, troubled
from parareg.workflows.batch.table import Row
from parareg.workflows.entry import entry_point
from parareg.workflows.series.blanks import fill_blanks
from parareg.workflows.series.corrected import write_corrected
from parareg.workflows.series.frames import Frames, frame_number
from parareg.workflows.series.motion import PARAMETERS, motion_columns
from parareg.workflows.series.walks import chained, direct, is_rigid

_WEIGHTS = {"stiffness", "beta_v", "search_beta"}
_A_FILE = "a file"  # its content is among the fingerprints


@dataclass(frozen=True)
class Series(Registered):
    """A registered series.

    Attributes:
        folder: Where it is kept.
        rows: Those of series.csv.
        warped: The file of all frames on the reference's grid.
        reference: The frame that the others were registered to, unless that was another image.
        mean: The file of the corrected frames' mean, unless an earlier release finished the run.
    """

    warped: Path
    reference: int | None
    mean: Path | None = None

    def __fspath__(self) -> str:
        """It stands for its folder, as a step of `compose` or for `load_series`."""
        return os.fspath(self.folder)


@entry_point
def series(
    *images: ImageLike,
    output: str | os.PathLike[str],
    reference: int | ImageLike | None = None,
    chain: bool = False,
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
) -> Series:
    """Register every frame of a series to a reference. Collective over `comm`.

    Args:
        *images: One image with a time axis; or an image for each frame, or a list of them.
        output: The folder for the results.
        reference: A frame's number from 0, or an image. By default the most typical frame.
        chain: Register each frame to its neighbour, and compose the maps.
        masks: A mask for each frame, given as the frames are.
        also: A list of (images, weight, metric), whose last two may be left out. The images are
            given as the frames are, after any for the reference.
        spacing: The voxel size, per axis, of inputs that have no geometry of their own.
        ranks_per_pair: The size of the groups that take the frames; by default chosen.
        ranks: Start so many ranks on this machine for the call; "auto" is one for each core.
        comm: Any intracommunicator; by default the world.
        callback: Called on rank 0 for each frame that ends.
        stop: True on any rank ends the run with checkpoints, and `StoppedError`.
        resume: Go on from what `output` holds, if anything.
        overwrite: Replace what `output` holds.
        quiet: Issue no warnings.
        **options: The fields of `Options`.
    """
    call = Call(output, ranks_per_pair, comm, callback, stop, resume, overwrite, quiet)
    with agreed(call.ranks):
        reference = frame_number(reference)
        companions = Companions.of(masks, also, options)
    named = reference if isinstance(reference, int | None) else _A_FILE
    own = {"reference": named, "chain": checked_flag("chain", chain) or None}
    with Batch.opened("series", own, options, call) as batch:
        begun = batch.manifest.arguments
        deforms = batch.request["preset"] != "paper" and not batch.request["linear_only"]
        if deforms and not begun.keys() & _WEIGHTS:
            batch.request = changed(batch.request, stiffness=tuning.SERIES_STIFFNESS)
        if isinstance(begun.get("reference"), int):
            reference = begun["reference"]
        given = listed(images)
        frames = Frames.checked(given, companions, reference, spacing, batch)
        count = len(frames.members)
        inputs = [*given, reference, *companions.inputs]
        jobs = count - len(frames.blank)
        batch.begin(frames.fingerprints, inputs, count, Pace(jobs, jobs))
        # A run that an earlier release began goes on with its fields, so that all frames are alike.
        if is_rigid(batch.request) and batch.manifest.begun_by:
            batch.keep_only_matrices()
        if outcome := (earlier := batch.finished(frames.members)):
            if PARAMETERS[0] not in outcome["rows"][0]:  # An earlier release wrote the table.
                outcome = batch.finish(**outcome | {"rows": _moved(outcome["rows"], frames, batch)})
            if batch.lacks_picture():
                write_corrected(frames, outcome["rows"], batch, with_mean=False)
        else:
            done = (chained if begun.get("chain") else direct)(frames, batch)
            done |= fill_blanks(frames, batch)
            job_results = [done[index] for index in range(count)]
            batch.keep_only_outputs(count)
            if not begun.get("chain"):
                doubted = set(troubled(job_results)) - frames.blank
                draw_reports(batch, {i: (frames.reference, frames.members[i]) for i in doubted})
            rows = _moved(_rows(frames, job_results), frames, batch)
            paths = [str(path.absolute()) for path in input_paths(inputs)]
            image, *also = write_corrected(frames, rows, batch, with_mean=True)
            outcome = batch.finish(rows, image=image, also=also, inputs=paths)
        folder, anchor = batch.folder.path, frames.anchor if frames.has_own_reference else None
        mean = next((folder / name for name in outcome.get("also", ())), None)
        rows, warped = outcome["rows"], folder / outcome["image"]
        return Series(folder, rows, batch.comm, warped, anchor, mean, reused=bool(earlier))


def _moved(rows: list[Row], frames: Frames, batch: Batch) -> list[Row]:
    return [row | motion for row, motion in zip(rows, motion_columns(frames, batch), strict=True)]


def _rows(frames: Frames, job_results: list[JobResult]) -> list[Row]:
    return [
        {
            "frame": index,
            "image": (frames.whole or member).name,
            "is_reference": int(frames.is_reference(index)),
        }
        | row_of(job)
        for index, (member, job) in enumerate(zip(frames.members, job_results, strict=True))
    ]
