"""How well a map matches the two images, whatever found it."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.analysis.mapping import Mapping
from parareg.analysis.points import transform, within
from parareg.linear.aligned import Aligned
from parareg.linear.downsampled import Downsampled, DownsampledPair
from parareg.linear.motions import scale_of
from parareg.linear.patches import match
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array
from parareg.spectral.sampler import Sampler

_STRAIN_POINTS = 1000  # These are enough for a median.


class Assessment(NamedTuple):
    """The first three, from 0 to 1, say how much of the fixed image's detail the other explains."""

    before: float  # as the headers place them
    linear: float
    after: float
    reversed: float  # the share of `after` in which one image is dark where the other is bright
    overlap: float  # the share of the smaller foreground within the other's box
    strain: float  # of the deformation: the median over the foreground of the largest stretch


def assess(aligned: Aligned, forward: Mapping) -> Assessment:
    """Measure a map on the downsampled images. Collective."""
    (fixed, moving, _), linear = aligned.downsampled, aligned.linear
    cell = fixed.cell_for(tuning.CELLS[fixed.ndim][-1] ** fixed.ndim)
    fixed, scaled = fixed.coarsened(cell), moving.coarsened(cell * float(scale_of(linear)))
    points = fixed.points()
    mapped = _mapped(forward, points)
    after = match(fixed, *scaled.at(mapped))
    measures = [
        match(fixed, *moving.coarsened(cell).at(points)).total,
        match(fixed, *scaled.at(transform(linear, points))).total,
        after.total,
        after.opposed / max(after.total, 1e-9),
        _overlap(aligned.downsampled, linear),
        _strain(fixed, transform(inv(linear), mapped)),
    ]
    return Assessment(*aligned.prepared.pair.comm.bcast([round(each, 4) for each in measures]))


def _overlap(images: DownsampledPair, linear: Array) -> float:
    shares = []
    for own, other, affine in ((*images[:2], linear), (*images[1::-1], inv(linear))):
        own = own.coarsened(own.cell_for(tuning.CELLS[own.ndim][1] ** own.ndim))
        inside = within(other.values.shape, transform(inv(other.matrix) @ affine, own.points()))
        shares.append(float(np.average(inside, weights=own.mass)))
    return max(shares)


def _strain(fixed: Downsampled, deformed: Array) -> float:
    if min(fixed.values.shape) < 2:
        return 0.0
    some = np.flatnonzero(fixed.mass > fixed.mass.max() / 2)
    some = some[:: 1 + len(some) // _STRAIN_POINTS]
    slopes = [np.gradient(deformed, axis=1 + i).reshape(fixed.ndim, -1) for i in range(fixed.ndim)]
    local = np.stack([each[:, some].T for each in slopes], -1) @ inv(fixed.matrix[:-1, :-1])
    squares = np.maximum(np.linalg.eigvalsh(local.mT @ local), 1e-12)
    stretches = np.sort(np.abs(np.log(squares)).max(axis=1))  # np.median imports numpy.ma: slow
    return float(np.expm1(stretches[len(stretches) // 2] / 2))


def _mapped(forward: Mapping, points: Array) -> Array:
    """World points under the map, with the nearest voxel's deformation: no field is copied."""
    geometry, comm = forward.geometry, forward.displacement.layout.comm
    listed = points.reshape(len(points), -1)
    own = np.array_split(listed, comm.size, axis=1)[comm.rank]
    cells = np.rint(transform(inv(geometry.matrix), own) + 1e-6)
    cells = np.clip(cells, 0, np.c_[list(geometry.shape)] - 1)
    nearest = transform(geometry.matrix, cells)
    moved = nearest + Sampler(forward.displacement, "nearest")(cells)
    moved += forward.linear[:-1, :-1] @ (own - nearest)
    whole: Array = np.concatenate(comm.allgather(moved), axis=1)
    return np.nan_to_num(whole).reshape(points.shape)
