"""One image of many: its registration, and its row of the table. Collective over its group."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from parareg.analysis.mapping import Mapping
from parareg.analysis.points import lattice, tabulate
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.results.contents import REPORT
from parareg.results.result import Result, load
from parareg.settings import limits
from parareg.settings.request import Request
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, Comm, extent, reduce
from parareg.workflows.batch.command import Batch, JobResult
from parareg.workflows.batch.contents import member_folder
from parareg.workflows.batch.groups import Group
from parareg.workflows.batch.members import Member
from parareg.workflows.batch.table import Row
from parareg.workflows.pair import Refinement
from parareg.workflows.run import Run
from parareg.workflows.start import Initialisation
from parareg.workflows.watch import Watch


@dataclass(frozen=True)
class Registered:
    """What a series, a template and a segmentation have in common when they are done."""

    folder: Path
    rows: list[Row]
    comm: Comm
    reused: bool = field(default=False, kw_only=True)  # whether `resume` found it finished

    def result(self, index: int) -> Result:
        """The result of one image, counted from 0. Collective."""
        return load(member_folder(self.folder, range(len(self.rows))[index]), comm=self.comm)


def changed(request: Request, **options: Any) -> Request:
    """The request with some options replaced. Not collective."""
    return replace(request, given=request.given | options)


def registered(
    batch: Batch,
    images: tuple[Member, Member],
    request: Request,
    initialisation: Initialisation | None,
    folder: Path,
    group: Group,
    refine: Refinement | None = None,
) -> Result:
    """Register the fixed and the moving image, from the folder's checkpoint if it has one."""
    run = Run(Notes(group.comm, quiet=True), Watch(stop=group.stop), folder, True, True)
    fixed, moving = images
    request = moving.request_onto(fixed, changed(request, no_report=True), group.comm)
    sources, shared_as = moving.onto(fixed, group.comm), (fixed.role, fixed.name)
    return batch.runner.register(sources, request, run, shared_as, initialisation, refine)


def job_result_of(result: Result) -> JobResult:
    """The measures of a result that the tables show. Motion is over the fixed foreground."""
    summary, mapping, comm = result.summary, result.mapping(), result.comm
    inside = result.placed("foreground").field.values > 0
    motion, bending = (
        np.linalg.norm(each.values[:, inside], axis=0)
        for each in (mapping.displacement, deformation_of(mapping))
    )
    volumes = result.placed("jacobian").field.values[inside]
    *sums, count = reduce(
        comm, [*(v.sum(dtype=float) for v in (motion, bending, volumes)), motion.size]
    )
    means, (least, most) = np.divide(sums, max(count, 1)).tolist(), extent(comm, volumes)
    measures = {
        "motion_mean": means[0],
        "motion_max": extent(comm, motion)[1],
        "deformation_mean": means[1],
        "volume_ratio": means[2],
        "jacobian_min": least,
        "jacobian_max": most,
    }
    return {name: summary[name] for name in ("doubts", "shortfall", "warnings")} | {
        "match_before": summary["match"]["before"],
        "match": summary["match"]["after"],
        "measures": {name: float(f"{value:.5g}") for name, value in measures.items()},
        "folds": summary["jacobian"]["folds"],
        "linear": result.linear.tolist(),
    }


def deformation_of(mapping: Mapping) -> Field:
    """The displacement that comes before the linear stage, in the fixed space."""
    (layout, grid), undo = (
        (mapping.displacement.layout, mapping.geometry),
        np.linalg.inv(mapping.linear),
    )
    by_index = (undo - np.eye(grid.ndim + 1)) @ grid.matrix

    def at(rows: slice) -> Array:
        rotated = np.tensordot(undo[:-1, :-1], mapping.displacement.values[:, rows], 1)
        return np.asarray(rotated + lattice(layout, by_index, rows))

    return tabulate(layout, at, np.float32, (grid.ndim,))


def row_of(job: JobResult) -> Row:
    """The columns that both tables have. Not collective."""
    return (
        {name: job[name] for name in ("match_before", "match")}
        | dict(job["measures"])
        | {
            "folds": job["folds"],
            "doubts": " | ".join(job["doubts"]),
            "message": job["shortfall"],
        }
    )


def draw_reports(batch: Batch, pairs: dict[int, tuple[Member, Member]]) -> None:
    """Draw report.png for the first few of some images, each given with its fixed one."""

    def draw(index: int, group: Group) -> JobResult:
        folder, (fixed, moving) = member_folder(batch.folder.path, index), pairs[index]
        notes = Notes(group.comm, quiet=True)
        result = load(folder, comm=group.comm)
        result.pair = Pair.open(moving.onto(fixed, group.comm), batch.request, notes)
        result.report(folder / REPORT)
        return {}

    if "report" in batch.outputs:
        batch.each("reports", sorted(pairs)[: limits.MOST_REPORTS], draw, cost=0)


def troubled(job_results: Sequence[JobResult]) -> list[int]:
    """The images whose results are doubted, or fall short. Not collective."""
    return [index for index, job in enumerate(job_results) if job["doubts"] or job["shortfall"]]
