"""The two ways from the reference to every frame. Everything here is collective.

The order of the work does not depend on the ranks, so neither does the result.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from parareg.results.folder import claimed
from parareg.results.result import load
from parareg.settings.request import Request
from parareg.settings.tuning import batches as tuning
from parareg.workflows.batch.command import Batch, JobResult
from parareg.workflows.batch.contents import member_folder
from parareg.workflows.batch.groups import Group
from parareg.workflows.batch.initialisation import initialised_from, shortened, smooth_part
from parareg.workflows.batch.solving import changed, job_result_of, registered
from parareg.workflows.compose import compose
from parareg.workflows.pair import Refinement
from parareg.workflows.series.frames import Frames
from parareg.workflows.series.precise import made_precise
from parareg.workflows.start import Initialisation


def runs_of(count: int, anchor: int, longest: int) -> list[range]:
    """The frames on both sides of the anchor, outwards, in runs of even length. Not collective."""
    runs = []
    for side in (range(anchor + 1, count), range(anchor - 1, -1, -1)):
        parts = -(-len(side) // longest)
        runs += [side[i * len(side) // parts : (i + 1) * len(side) // parts] for i in range(parts)]
    return runs


def direct(frames: Frames, batch: Batch) -> dict[int, JobResult]:
    """Register each frame to the reference, from the map of the last sound frame in its run."""
    anchor, job_results = frames.anchor, dict[int, JobResult]()
    runs = _runs(frames, tuning.RUN_OF_FRAMES)
    before = {
        index: [*reversed(run[:place]), *[anchor] * (frames.inward(run[0]) == anchor)]
        for run in runs
        for place, index in enumerate(run)
    }

    def work(index: int, group: Group) -> JobResult:
        sound = (
            i for i in before.get(index, ()) if frames.share_a_grid and _is_sound(job_results[i])
        )
        frame = _Frame(frames, index, batch, group)
        if (neighbour := next(sound, None)) is None:
            return frame.solved(batch.request, None, frame.folder)
        return frame.after(neighbour, job_results[neighbour])

    for wave in ([anchor], *_waves(runs)):
        job_results |= batch.each("frame", wave, work)
    return job_results


def chained(frames: Frames, batch: Batch) -> dict[int, JobResult]:
    """Register each frame to its neighbour, and compose. A doubt holds for all frames beyond."""
    anchor, members, links = frames.anchor, frames.members, batch.stage_folder("links")

    def link(index: int, group: Group) -> JobResult:
        if index == anchor:
            frame = _Frame(frames, index, batch, group)
            return frame.solved(batch.request, None, frame.folder)
        pair, request = (members[frames.inward(index)], members[index]), batch.request
        is_lean = request["outputs"] is not None
        request = changed(request, outputs=() if is_lean else None, no_export=not is_lean)
        folder, refine = member_folder(links, index), _refinement(request)
        return job_result_of(registered(batch, pair, request, None, folder, group, refine))

    def join(index: int, group: Group) -> JobResult:
        inward, comm = frames.inward(index), group.comm
        steps = member_folder(batch.folder.path, inward), member_folder(links, index)
        first, last = (load(step, comm=comm) for step in steps)
        result = compose(first, last, moving=members[index].open(comm), comm=comm, quiet=True)
        doubted = job_results[inward].get(
            "doubted", anchor if job_results[inward]["doubts"] else None
        )
        doubts = linked[index]["doubts"] + [
            f"Its map passes through that of frame {doubted}, which is doubted: see that frame."
        ] * (doubted is not None)
        result.summary |= {"match": last.summary["match"], "doubts": doubts}
        result.summary["composed_of"][0]["step"] = steps[0].name
        result.summary["composed_of"][1]["step"] = f"frame {index} onto frame {inward}"
        result.summary["options"] |= {key: batch.request[key] for key in ("no_export", "outputs")}
        result.summary["shortfall"] = result.summary["shortfall"] or linked[index]["shortfall"]
        with claimed(member_folder(batch.folder.path, index), comm) as folder:
            result.write(folder)
        return job_result_of(result) | {"doubted": index if doubts and doubted is None else doubted}

    linked = batch.each("frame", frames.shown, link)
    job_results = {anchor: linked[anchor]}
    for wave in _waves(_runs(frames, len(members))):
        job_results |= batch.each("composing", wave, join, cost=0)
    return job_results


@dataclass(frozen=True)
class _Frame:
    """One frame's job."""

    frames: Frames
    index: int
    batch: Batch
    group: Group

    @property
    def folder(self) -> Path:
        return member_folder(self.batch.folder.path, self.index)

    def solved(
        self, request: Request, initialisation: Initialisation | None, folder: Path
    ) -> JobResult:
        pair, refine = (
            (self.frames.reference, self.frames.members[self.index]),
            _refinement(request),
        )
        return job_result_of(
            registered(self.batch, pair, request, initialisation, folder, self.group, refine)
        )

    def after(self, neighbour: int, theirs: JobResult) -> JobResult:
        """From a neighbour's map; and from rest too, if that seems to have led astray."""
        request, comm, mark = self.batch.request, self.group.comm, f"frame {neighbour}"
        is_at_rest = self.frames.is_reference(neighbour)
        if is_at_rest or request["linear_only"]:
            initialisation = initialised_from(mark, np.array(theirs["linear"]))
        else:
            earlier = load(member_folder(self.batch.folder.path, neighbour), comm=comm)
            initialisation = initialised_from(
                mark, earlier.linear, smooth_part(earlier, tuning.FRAME_BLUR)
            )
            request = shortened(request)
        warm = self.solved(request, initialisation, self.folder)
        if _is_sound(warm) and (is_at_rest or warm["match"] >= tuning.LOST_MATCH * theirs["match"]):
            return warm
        other = member_folder(self.batch.stage_folder("from rest"), self.index)
        cold = self.solved(self.batch.request, None, other)
        if (not cold["shortfall"], cold["match"]) <= (not warm["shortfall"], warm["match"]):
            self.batch.remove(other, comm)
            return warm
        self.batch.move(other, self.folder, comm)
        return cold


def is_rigid(request: Request) -> bool:
    """Whether each frame's whole map is a rigid transform. Not collective."""
    return bool(request["linear_only"] and request["align"] == "rigid")


def _refinement(request: Request) -> Refinement | None:
    return made_precise if is_rigid(request) else None


def _is_sound(job: JobResult) -> bool:
    return not (job["doubts"] or job["shortfall"])


def _runs(frames: Frames, longest: int) -> list[list[int]]:
    """The runs of the frames that are not blank."""
    shown = frames.shown
    return [
        [shown[i] for i in run] for run in runs_of(len(shown), shown.index(frames.anchor), longest)
    ]


def _waves(runs: list[list[int]]) -> Iterator[list[int]]:
    """The first frame of each run, then the second of each, and so on."""
    for wave in zip_longest(*runs):
        yield [index for index in wave if index is not None]
