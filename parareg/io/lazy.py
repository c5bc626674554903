"""A field that is too large to hold, and whose values are read or made a box at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from parareg.io import boxes
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.spectral.field import Box, Field, Layout, Shape, of_each_component
from parareg.spectral.ranks import Array, Comm, agreed
from parareg.spectral.sampler import Interpolation, Sampler

_MOST_CELLS = 1 << 22  # in the window that is read for some points
_RUN = 1 << 16  # points that are interpolated at once
# Cells beyond a point that its value depends on. A spline's prefilter has decayed to 3e-5 by then.
_REACH = {"nearest": 0, "linear": 0, "cubic": 8}


@dataclass(frozen=True)
class Lazy:
    """`read` gives the values in any box that has cells, with their components first.

    Only `held` communicates.
    """

    geometry: Geometry
    components: Shape
    dtype: np.dtype[Any]
    read: Callable[[Box], Array]

    def piece(self, box: Box) -> Array:
        """The values in a box, which may be empty."""
        shape = boxes.shape_of(box)
        return self.read(box) if all(shape) else np.empty((*self.components, *shape), self.dtype)

    def held(self, comm: Comm) -> Placed:
        """This rank's block of the whole field. Collective."""
        layout = Layout.balanced(comm, self.geometry.shape)
        with agreed(comm):
            values = np.ascontiguousarray(self.piece(layout.box))
        return Placed(Field(layout, values), self.geometry)

    def mapped(self, function: Callable[[Array, Box], Array], dtype: Any = None) -> "Lazy":
        """The field of a function of the values and their box, in the same type or another."""
        own = np.dtype(dtype or self.dtype)

        def read(box: Box) -> Array:
            return function(self.read(box), box).astype(own, copy=False)

        return replace(self, dtype=own, read=read)

    def padded(self, box: Box) -> Array:
        """The values in a box that may reach beyond the grid, where the border's continue."""
        inner = boxes.common(box, boxes.whole(self.geometry.shape))
        sides = zip(inner, box, strict=True)
        widths = [(own.start - side.start, side.stop - own.stop) for own, side in sides]
        return np.pad(self.read(inner), [(0, 0)] * len(self.components) + widths, "edge")

    def at(self, indices: Array, kind: Interpolation = "linear") -> Array:
        """The values at (d, ...) continuous indices, in halves if those spread over too much."""
        box = boxes.around(indices, self.geometry.shape, _REACH[kind])
        if prod(boxes.shape_of(box)) > _MOST_CELLS and max(indices.shape[1:]) > 8:
            axis = int(np.argmax(indices.shape[1:])) - indices.ndim + 1
            halves = np.array_split(indices, 2, axis)
            return np.concatenate([self.at(half, kind) for half in halves], axis)
        sample = Sampler(boxes.alone(self.read(box), len(box)), kind)
        listed, start = indices.reshape(len(box), -1), np.c_[[side.start for side in box]]
        values = np.empty((*self.components, listed.shape[1]), sample.dtype)
        for first in range(0, listed.shape[1], _RUN):
            values[..., first : first + _RUN] = sample(listed[:, first : first + _RUN] - start)
        return values.reshape(*self.components, *indices.shape[1:])


def assembled(parts: Sequence[Box], read: Callable[[Box], Array], box: Box) -> Array:
    """The values in a box, from those in the parts that tile it."""
    values = None
    for part in parts:
        found = read(own := boxes.common(part, box))
        if values is None:
            values = np.empty((*found.shape[: -len(box)], *boxes.shape_of(box)), found.dtype)
        values[of_each_component(boxes.relative(own, box))] = found
    assert values is not None  # Nobody asks for an empty box.
    return values
