"""Each frame's rigid motion, in the terms of fMRIPrep's confounds, which are MCFLIRT's."""

from itertools import pairwise

import numpy as np
from numpy.linalg import inv

from parareg.analysis.mapping import Mapping
from parareg.analysis.points import lattice
from parareg.io.geometry import Geometry, in_volume
from parareg.io.nifti_header import file_axes
from parareg.io.transforms.fsl import to_fsl
from parareg.prepare.notes import Notes
from parareg.results.result import load
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, extent, reduce
from parareg.workflows.batch.command import Batch, JobResult
from parareg.workflows.batch.contents import member_folder
from parareg.workflows.batch.groups import Group
from parareg.workflows.batch.members import read_side
from parareg.workflows.batch.table import Row
from parareg.workflows.series.frames import Frames

PARAMETERS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_HEAD_RADIUS = 50.0  # millimetres: a rotation counts as its arc on a sphere of this size


def motion_columns(frames: Frames, batch: Batch) -> list[Row]:
    """The six parameters and the framewise displacement of each frame. Collective."""

    def fit(index: int, group: Group) -> JobResult:
        result = load(member_folder(batch.folder.path, index), comm=group.comm)
        return {
            "rigid": nearest_rigid(result.mapping(), result.placed("foreground").field).tolist()
        }

    pair, comm = (frames.reference, frames.members[frames.anchor]), batch.comm
    reference = read_side("fixed", pair, Notes(comm, quiet=True), comm).image
    centre = _centre_of_gravity(reference.read())
    fitted = batch.each("motion", range(len(frames.members)), fit, cost=0)
    motions = [
        parameters_of(np.array(fitted[index]["rigid"]), reference.geometry, centre)
        for index in sorted(fitted)
    ]
    arcs = np.repeat([1, _HEAD_RADIUS], 3)
    steps = [round(float(np.abs(now - before) @ arcs), 6) for before, now in pairwise(motions)]
    return [
        dict(zip(PARAMETERS, (motion.round(8) + 0.0).tolist(), strict=True))
        | {"framewise_displacement": step}
        for motion, step in zip(motions, [None, *steps], strict=True)
    ]


def nearest_rigid(mapping: Mapping, region: Field) -> Array:
    """The rigid transform that is nearest to a map over a region, by Kabsch's fit. Collective."""
    layout, ndim = region.layout, mapping.geometry.ndim
    sums = np.zeros((ndim + 1, ndim + 1))
    for rows in layout.row_chunks():
        inside = region.values[rows] > 0
        starts = lattice(layout, mapping.geometry.matrix, rows)[:, inside]
        ends, ones = starts + mapping.displacement.values[:, rows][:, inside], np.ones(inside.sum())
        sums += np.vstack([ends, ones]) @ np.vstack([starts, ones]).T
    means = (sums := reduce(layout.comm, sums)) / max(sums[-1, -1], 1)
    start, end = means[-1, :-1], means[:-1, -1]
    left, _, right = np.linalg.svd(means[:-1, :-1] - np.outer(end, start))
    left[:, -1] *= np.linalg.det(left @ right)  # The fit must not be a reflection.
    rigid = np.eye(ndim + 1)
    rigid[:-1] = np.column_stack([left @ right, end - left @ right @ start])
    return rigid


def parameters_of(rigid: Array, grid: Geometry, centre: Array) -> Array:
    """`PARAMETERS`, of a transform from the reference's points to a frame's. Not collective.

    They describe the way back from the frame, as left-handed turns about z, y and x through the
    `centre`, which is given in the indices of the reference's `grid`, and then a shift.
    """
    to_axes = _to_axes(grid)
    matrix = to_axes @ in_volume(inv(rigid)) @ inv(to_axes)
    pivot = to_axes @ in_volume(grid.matrix) @ [*centre, *[0] * (3 - grid.ndim), 1]
    angles = np.arctan2(
        [matrix[1, 2], -matrix[0, 2], matrix[0, 1]],
        [matrix[2, 2], np.hypot(*matrix[0, :2]), matrix[0, 0]],
    )
    return np.concatenate([(matrix @ pivot - pivot)[:3], angles])


def _to_axes(grid: Geometry) -> Array:
    """From the world to FSL's coordinates, which only a medical image has."""
    if grid.kind != "medical":
        return np.eye(4)
    shape, placement = file_axes(grid)
    shape = (*shape, 1)[:3]
    # A slice is registered without its file's axis of length 1, which may be any of the three.
    order = np.eye(4)[:, [*np.argsort(np.equal(shape, 1), kind="stable"), 3]]
    scaled = to_fsl(Geometry(shape, placement, "medical", grid.header)) @ placement
    # A header may count in other units than millimetres, so only the senses of its axes are kept.
    senses = np.diag([*np.sign(np.diag(scaled))[:3], 1])
    sides = np.diag([*grid.spacing, 1, 1][:4])
    return np.asarray(senses @ order @ sides @ inv(in_volume(grid.matrix)))


def _centre_of_gravity(image: Field) -> Array:
    """In indices. The least value has no weight."""
    layout, known = image.layout, np.isfinite(image.values)
    least = extent(layout.comm, image.values[known])[0]
    mass, axes = np.where(known, image.values - least, 0), set(range(len(layout.shape)))
    moments = [mass.sum(tuple(axes - {a}), float) @ i for a, i in enumerate(layout.indices())]
    sums = reduce(layout.comm, [*moments, mass.sum(dtype=float)])
    return np.asarray(sums[:-1] / sums[-1])
