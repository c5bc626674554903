"""The linear round: from subjects in any position to the template's space. All collective."""

from functools import partial
from statistics import median

import numpy as np
from numpy.linalg import inv

from parareg.analysis.mapping import Mapping
from parareg.analysis.points import transform
from parareg.io.geometry import Geometry
from parareg.linear.aligned import align
from parareg.linear.assessment import assess
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.results.doubts import verdict_on
from parareg.settings import limits
from parareg.spectral.ranks import Array, Comm
from parareg.workflows.batch.command import Batch, JobResult
from parareg.workflows.batch.groups import Group
from parareg.workflows.template.cohort import Cohort
from parareg.workflows.template.space import grid_around, mean_affine


def mean_space(cohort: Cohort, batch: Batch) -> JobResult:
    """The template's grid, each subject's linear map from it, and the subjects to average.

    One subject serves as the target, but only the relative transforms are taken from it.
    """
    everyone, tries = range(len(cohort.members)), dict[int, dict[int, JobResult]]()
    for seed in cohort.seeds():
        stage = f"linear round, try {len(tries) + 1}" if tries else "linear round"
        if tries:
            batch.pace.add(len(everyone), limits.LINEAR_COST)
        work = partial(_fitted, batch, cohort, seed)
        tries[seed] = job_results = batch.each(stage, everyone, work, limits.LINEAR_COST)
        if (
            2 * sum(not job_results[i]["doubts"] for i in everyone if i != seed)
            >= len(everyone) - 1
        ):
            break
    else:
        seed = max(tries, key=lambda s: median(g["match"] for i, g in tries[s].items() if i != s))
    job_results, subjects = tries[seed], cohort.subjects
    kept, affines = (
        cohort.kept(job_results, seed),
        np.array([job_results[i]["linear"] for i in everyone]),
    )
    grid = Geometry.from_json(job_results[seed]["grid"])
    mean = mean_affine(affines[kept], transform(grid.matrix, subjects[seed].corners).mean(axis=1))
    affines = affines @ inv(mean)
    offset = np.eye(grid.ndim + 1)
    if not cohort.shares_a_grid:
        to_template = {i: inv(affines[i]) @ job_results[i]["grid"]["matrix"] for i in kept}
        boxes = [transform(to_template[i], subjects[i].corners) for i in kept]
        cut_off = 2 * sum(subjects[i].is_cut_off for i in kept) > len(kept)
        grid, shift = grid_around(boxes, grid, cut_off=cut_off)
        offset = inv(shift)
        affines = affines @ offset
    doubted = [i for i in everyone if job_results[i]["doubts"] or i not in kept]
    return {
        "seed": seed,
        "grid": grid.to_json(),
        "poses": affines.tolist(),
        "offset": offset.tolist(),  # the part of the mean that remains, which keeps all on the grid
        "kept": kept,
        "doubted": doubted,
    }


def linear_map(comm: Comm, grid: Geometry, linear: Array) -> Mapping:
    """A matrix as a map on a grid."""
    return Mapping.tabulated(comm, grid, linear, (linear, lambda x: x, np.eye(len(linear))))


def _fitted(batch: Batch, cohort: Cohort, seed: int, index: int, group: Group) -> JobResult:
    member, notes = cohort.members[index], Notes(group.comm, quiet=True)
    fixed = cohort.members[seed]
    request = member.request_onto(fixed, member.request, group.comm)
    pair = Pair.open(member.onto(fixed, group.comm), request, notes)
    aligned = align(batch.runner.prepare(fixed.role, pair, request, notes), None, request)
    grid = pair.fixed.geometry
    corners = grid.rescaled((2,) * grid.ndim, np.divide(grid.shape, 2))  # hold a linear map whole
    found = assess(aligned, linear_map(group.comm, corners, aligned.linear))
    return {
        "linear": aligned.linear.tolist(),
        "grid": pair.moving.geometry.to_json(),
        "match": found.after,
        "linear_match": found.after,
        "doubts": verdict_on(aligned, found).doubts,
        "warnings": notes.messages,
    }
