"""Points as (d, ...) arrays, and fields computed from them a cache-sized chunk at a time."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from parareg.analysis import _lattice
from parareg.spectral.field import Field, Layout, Shape
from parareg.spectral.ranks import Array


def transform(matrix: Array, points: Array) -> Array:
    """The points under a homogeneous matrix."""
    moved: Array = matrix[:-1, :-1] @ points.reshape(len(points), points.size // len(points))
    moved += matrix[:-1, -1:]
    return moved.reshape(points.shape)


def lattice(
    layout: Layout,
    matrix: Array,
    rows: slice = slice(None),
    plus: tuple[Array, Array] | None = None,
    dtype: DTypeLike = np.float64,
) -> Array:
    """The indices of some local rows' cells under a homogeneous matrix.

    `plus` is a square matrix and a vector field on those rows, whose product is added.
    """
    first, *others = (range(side.start, side.stop) for side in layout.box)
    sides, shifted = (first[rows], *others), matrix.astype(np.float64)
    shifted[:, -1] += matrix[:, :-1] @ [side.start for side in sides]
    points = np.empty((len(sides), *map(len, sides)), dtype)
    weights, vectors = plus or (None, ())
    _lattice.fill(points, shifted, weights, list(map(np.ascontiguousarray, vectors)))
    return points


def tabulate(
    layout: Layout, values_at: Callable[[slice], Array], dtype: DTypeLike, components: Shape = ()
) -> Field:
    """The field whose local rows `values_at` gives. It may be collective: all ranks call alike."""
    values = np.empty((*components, *layout.local_shape), dtype)
    for rows in layout.row_chunks():
        values[(*(slice(None),) * len(components), rows)] = values_at(rows)
    return Field(layout, values)


def within(shape: Shape, indices: Array) -> Array:
    """Which continuous indices lie on a grid's cells, by ITK's rule."""
    inside = np.ones(indices.shape[1:], bool)
    for index, size in zip(indices, shape, strict=True):
        inside &= (index >= -0.5) & (index < size - 0.5)
    return inside
