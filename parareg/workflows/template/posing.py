"""The linear round: from subjects in any pose to the template's space. All collective."""

from functools import partial
from statistics import median

import numpy as np
from numpy.linalg import inv

from parareg.analysis.mapping import Mapping
from parareg.analysis.points import transform
from parareg.io.geometry import Geometry
from parareg.linear.aligned import align
from parareg.linear.likeness import assess
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.prepare.reading import prepare
from parareg.results.doubts import doubts_about
from parareg.settings.tuning import batches as tuning
from parareg.spectral.ranks import Array, Comm
from parareg.workflows.batch.running import Batch, Gist
from parareg.workflows.groups import Group
from parareg.workflows.template.cohort import Cohort
from parareg.workflows.template.space import grid_around, mean_pose


def posed(cohort: Cohort, batch: Batch) -> Gist:
    """The template's grid, each subject's linear map from it, and the subjects to average.

    One subject serves as the target, but only the relative poses are taken from it.
    """
    everyone, tries = range(len(cohort.members)), dict[int, dict[int, Gist]]()
    for seed in cohort.seeds():
        stage = f"linear round, try {len(tries) + 1}" if tries else "linear round"
        if tries:
            batch.pace.add(len(everyone), tuning.LINEAR_COST)
        work = partial(_fitted, cohort, seed)
        tries[seed] = gists = batch.each(stage, everyone, work, tuning.LINEAR_COST)
        if 2 * sum(not gists[i]["doubts"] for i in everyone if i != seed) >= len(everyone) - 1:
            break
    else:
        seed = max(tries, key=lambda s: median(g["match"] for i, g in tries[s].items() if i != s))
    gists, subjects = tries[seed], cohort.subjects
    kept, poses = cohort.kept(gists, seed), np.array([gists[i]["linear"] for i in everyone])
    grid = Geometry.from_json(gists[seed]["grid"])
    mean = mean_pose(poses[kept], transform(grid.matrix, subjects[seed].corners).mean(axis=1))
    poses = poses @ inv(mean)
    offset = np.eye(grid.ndim + 1)
    if not cohort.shares_a_grid:
        to_template = {i: inv(poses[i]) @ gists[i]["grid"]["matrix"] for i in kept}
        boxes = [transform(to_template[i], subjects[i].corners) for i in kept]
        cut_off = 2 * sum(subjects[i].is_cut_off for i in kept) > len(kept)
        grid, shift = grid_around(boxes, grid, cut_off=cut_off)
        offset = inv(shift)
        poses = poses @ offset
    doubted = [i for i in everyone if gists[i]["doubts"] or i not in kept]
    return {
        "seed": seed,
        "grid": grid.to_json(),
        "poses": poses.tolist(),
        "offset": offset.tolist(),  # the mean pose that remains, which keeps all on the grid
        "kept": kept,
        "doubted": doubted,
    }


def linear_map(comm: Comm, grid: Geometry, linear: Array) -> Mapping:
    """A matrix as a map on a grid."""
    return Mapping.tabulated(comm, grid, linear, (linear, lambda x: x, np.eye(len(linear))))


def _fitted(cohort: Cohort, seed: int, index: int, group: Group) -> Gist:
    member, notes = cohort.members[index], Notes(group.comm, quiet=True)
    pair = Pair.open(member.onto(cohort.members[seed], group.comm), member.request, notes)
    aligned = align(prepare(pair, member.request, notes), None, member.request)
    grid = pair.fixed.geometry
    corners = grid.rescaled((2,) * grid.ndim, np.divide(grid.shape, 2))  # hold a linear map whole
    found = assess(aligned, linear_map(group.comm, corners, aligned.linear))
    return {
        "linear": aligned.linear.tolist(),
        "grid": pair.moving.geometry.to_json(),
        "match": found.after,
        "linear_match": found.after,
        "doubts": list(doubts_about(aligned, found)),
        "warnings": notes.messages,
    }
