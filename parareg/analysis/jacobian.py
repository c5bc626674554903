"""The Jacobian of an exported field as users measure it: by central differences, and at corners.

Central differences skip the voxel itself. ITK interpolates a field linearly, and that map folds
where the edges that meet at some corner of a cell have a determinant of 0 or less.
"""

from collections.abc import Iterator
from math import log
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.analysis import _measures
from parareg.analysis.mapping import Mapping
from parareg.spectral.field import Field
from parareg.spectral.ranks import MAX, Array, Comm, reduce

Measure = _measures.Measure
_LONG_LINE = 32


class Spread(NamedTuple):
    """Statistics of a quantity over the voxels."""

    min: float
    mean: float
    max: float


class Regularity(NamedTuple):
    """How regular a map is. All but `jacobian` and `determinant` leave the linear stage out."""

    determinant: Field  # det ∇y of the whole map
    jacobian: Spread
    folds: int
    deformable_jacobian: Spread
    det_f: Spread
    distance_from_identity: Spread


def regularity(mapping: Mapping, region: Field | None = None) -> Regularity:
    """Measure a map, over the voxels where `region` is set or over all. Collective."""
    layout = mapping.displacement.layout
    # ∇y = A ∇φ, where ∂y/∂index = (M + ∂u/∂index) for the grid's matrix M.
    axes, linear = mapping.geometry.matrix[:-1, :-1], mapping.linear[:-1, :-1]
    linear_determinant = float(np.linalg.det(linear))

    determinant = np.empty(layout.local_shape, np.float32)
    tallies, folds = [_Tally() for _ in range(4)], 0
    inside = None if region is None else region.redistribute(layout).values.astype(bool)
    runs = by_differences(mapping.displacement, Measure.DISTORTION, inv(linear), inv(axes))
    for rows, found in runs:
        determinant[rows] = found[0]
        volume, distance = found if inside is None else found[:, inside[rows]]
        deformable = volume / linear_determinant
        folds += int(np.count_nonzero(~(deformable > 0)))
        with np.errstate(divide="ignore", over="ignore"):
            measures = (volume, deformable, 1 / deformable, distance)
        for tally, values in zip(tallies, measures, strict=True):
            tally.add(values)
    jacobian, *others = (tally.spread(layout.comm) for tally in tallies)
    return Regularity(
        Field(layout, determinant), jacobian, int(reduce(layout.comm, folds)), *others
    )


def log_jacobian(determinant: Field, linear: Array, *, whole: bool) -> Field:
    """The logarithm of det ∇y, or else of its deformable part. It is NaN where the map folds.

    A linear stage that mirrors is no fold.
    """
    factor = float(np.linalg.det(linear))
    deformable = determinant.values / factor
    logarithm = np.log(np.where(deformable > 0, deformable, np.nan))
    return Field(determinant.layout, logarithm + log(abs(factor)) if whole else logarithm)


def least_corners(mapping: Mapping) -> Field:
    """Each cell's least determinant at a corner, less the linear stage's. Collective.

    A cell is stored at its first voxel. The last voxels along each axis have no cell, and get 1.
    """
    layout, axes = mapping.displacement.layout, mapping.geometry.matrix[:-1, :-1]
    spans = zip(layout.box, layout.shape, strict=True)
    corners = [np.arange(side.start, min(side.stop + 1, size)) for side, size in spans]
    padded = mapping.displacement.fetch(corners)
    least = np.ones(layout.local_shape, padded.dtype)
    if all(len(each) > 1 for each in corners):
        # The inner loop runs along the last axis, which in a thin stack is too short for it.
        order = np.argsort(np.minimum(layout.shape, _LONG_LINE), kind="stable")
        lines = np.ascontiguousarray(padded.transpose(0, *(order + 1)))
        cells = corners_of(lines, axes[:, order], mapping.linear).transpose(np.argsort(order))
        least[tuple(map(slice, cells.shape))] = cells
    return Field(layout, least)


def corners_of(displacement: Array, axes: Array, linear: Array) -> Array:
    """`least_corners` for the cells between an array's voxels, whose edges are the `axes`."""
    cells = np.empty(np.subtract(displacement.shape[1:], 1), displacement.dtype)
    scale, flat = 1 / np.linalg.det(axes) / np.linalg.det(linear), len(axes) == 2
    pages = displacement[:, None] if flat else displacement
    _measures.least_corners(pages, axes, scale, cells[None] if flat else cells)
    return cells


def count_folded(corners: Field) -> int:
    """The cells of `least_corners` that are turned inside out. Collective."""
    return int(reduce(corners.layout.comm, np.count_nonzero(~(corners.values > 0))))


def by_differences(
    displacement: Field, kind: _measures.Measure, left: Array, right: Array
) -> Iterator[tuple[slice, Array]]:
    """Runs of local rows with `_measures.measure` there; one-sided on the image's border."""
    layout, ndim = displacement.layout, len(displacement.layout.shape)
    halo = [np.clip(i, 0, n - 1) for i, n in zip(layout.indices(1), layout.shape, strict=True)]
    padded = displacement.fetch(halo)
    first, *others = (1 / np.maximum(index[2:] - index[:-2], 1) for index in halo)
    count = 1 + (ndim * (ndim + 1) // 2 if kind == Measure.STRAIN else 1)
    for rows in layout.row_chunks():
        found = np.empty((count, rows.stop - rows.start, *layout.local_shape[1:]), padded.dtype)
        if found.size:
            window = padded[:, rows.start : rows.stop + 2]
            pages = window if ndim == 3 else window[:, None]
            steps = first[rows], *others
            _measures.measure(kind, pages, steps, left, right, found.reshape(count, -1))
            yield rows, found


class _Tally:
    """Running statistics of the finite values."""

    def __init__(self) -> None:
        self._low, self._high, self._sum, self._count = np.inf, -np.inf, 0.0, 0

    def add(self, values: Array) -> None:
        if not np.isfinite(values).all():
            values = values[np.isfinite(values)]
        if values.size:
            self._low, self._high = min(self._low, values.min()), max(self._high, values.max())
            self._sum += float(values.sum())
            self._count += values.size

    def spread(self, comm: Comm) -> Spread:
        low, high = reduce(comm, [-self._low, self._high], MAX)
        summed, count = reduce(comm, [self._sum, self._count])
        return Spread(-float(low), float(summed / max(count, 1)), float(high))


def folds_in(jacobian: dict[str, Any]) -> int:
    """The folds by the strictest count that a summary's `jacobian` has."""
    corners = jacobian.get("corner_folds", 0) + jacobian.get("inverse_corner_folds", 0)
    return int(max(corners, jacobian["folds"]))
