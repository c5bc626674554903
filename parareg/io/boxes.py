"""Boxes of a grid's cells, for work that goes piece by piece. Nothing here communicates."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from parareg.io.geometry import Geometry
from parareg.spectral.field import Box, Field, Layout, Shape
from parareg.spectral.ranks import SELF, Array

TILE = {2: 512, 3: 64}  # cells a side, by dimension: a megabyte of single precision


def tiling(
    shape: Shape, sides: Sequence[int] | None = None, within: Box | None = None
) -> list[Box]:
    """The tiles of a grid that meet a box, or all. The last along each axis may be short."""
    sides = sides or [TILE[len(shape)]] * len(shape)
    spans = zip(within or whole(shape), sides, shape, strict=True)
    runs = (
        [slice(i, min(i + side, size)) for i in range(s.start // side * side, s.stop, side)]
        for s, side, size in spans
    )
    return list(product(*runs))


def whole(shape: Shape) -> Box:
    """All of a grid."""
    return tuple(slice(0, size) for size in shape)


def shape_of(box: Box) -> Shape:
    """The cells along each of its sides."""
    return tuple(side.stop - side.start for side in box)


def grown(box: Box, cells: int) -> Box:
    """With so many more cells on each side, which may lie beyond the grid."""
    return tuple(slice(side.start - cells, side.stop + cells) for side in box)


def common(box: Box, other: Box) -> Box:
    """The cells of both, for boxes that meet."""
    sides = zip(box, other, strict=True)
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in sides)


def relative(box: Box, outer: Box) -> Box:
    """A box in the indices of another that holds it."""
    sides = zip(box, outer, strict=True)
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in sides)


def around(indices: Array, shape: Shape, reach: int) -> Box:
    """The cells of a grid that surround some continuous indices, or lie nearest to them."""
    axes, last = tuple(range(1, indices.ndim)), np.subtract(shape, 1)
    low = np.clip(np.floor(indices.min(axes)) - reach, 0, last).astype(int)
    high = np.clip(np.ceil(indices.max(axes)) + reach, 0, last).astype(int)
    return tuple(map(slice, low.tolist(), (high + 1).tolist()))


def cropped(matrix: Array, box: Box) -> Geometry:
    """A box of the grid that a matrix places, as a grid of its own."""
    corner = matrix @ [*(side.start for side in box), 1]
    return Geometry(shape_of(box), np.column_stack([matrix[:, :-1], corner]))


def alone(values: Array, ndim: int) -> Field:
    """An array as a field that this rank holds by itself."""
    return Field(Layout.slabs(SELF, values.shape[-ndim:]), values)
