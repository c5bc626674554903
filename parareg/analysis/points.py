"""Points as (d, ...) arrays, and fields computed from them a cache-sized chunk at a time."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from parareg.spectral.field import Field, Layout, Shape
from parareg.spectral.ranks import Array


def transform(matrix: Array, points: Array) -> Array:
    """The points under a homogeneous matrix."""
    moved: Array = matrix[:-1, :-1] @ points.reshape(len(points), points.size // len(points))
    moved += matrix[:-1, -1:]
    return moved.reshape(points.shape)


def lattice(layout: Layout, matrix: Array, rows: slice = slice(None)) -> Array:
    """The indices of some local rows' cells under a homogeneous matrix."""
    first, *others = layout.indices()
    plane = np.stack(np.meshgrid([0], *others, indexing="ij"))
    steps = np.multiply.outer(matrix[:-1, 0], first[rows])
    return transform(matrix, plane) + steps.reshape(*steps.shape, *(1,) * len(others))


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
