"""Creases: lone folds of an exported field, where the map is sharper than the voxels. Collective.

The flow itself cannot fold. But users interpolate its samples linearly, and a cell that is sheared
and squeezed at once may then turn inside out at a corner. The least change that mends this is to
smooth the field at those cells alone.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from parareg.analysis.jacobian import corners_of, count_folded, least_corners
from parareg.analysis.mapping import Mapping
from parareg.spectral.field import Field, Shape
from parareg.spectral.ranks import MAX, Array, reduce

_LONE_SHARE = 0.02  # More folded cells than this share of all are the map's own folds.
_NEARLY_FOLDED = 0.02  # Such a corner would fold as its neighbours are mended.
_MOST_ROUNDS = 20


class Mended(NamedTuple):
    """A map, the cells that still fold, and what was done to the others."""

    mapping: Mapping
    corner_folds: int
    creases: int = 0  # the folded cells that were mended
    largest_change: float = 0.0  # in voxels


def without_creases(mapping: Mapping) -> Mended:
    """The map, smoothed about its folded cells if that mends them all; or else as it is."""
    corners, layout = least_corners(mapping), mapping.displacement.layout
    if not 0 < (given := count_folded(corners)) <= _LONE_SHARE * prod(layout.shape):
        return Mended(mapping, given)
    block, least = _Block(mapping), corners.values
    marked, start = np.zeros(least.shape, bool), [side.start for side in layout.box]
    for round_ in range(_MOST_ROUNDS):
        own = np.transpose(_where(least < _NEARLY_FOLDED)) + start
        cells = np.concatenate(layout.comm.allgather(own)) - start
        # A crease that persists needs room, so the smoothing reaches further as the rounds go on.
        reach = (round_ + 3) // 5
        near = _around(cells, -reach, reach + 1, least.shape)
        marked[near] = True
        for _ in range(2):
            block.smooth(near)
        block.measure(_around(cells, -reach - 1, reach + 1, least.shape), least)
        if not count_folded(corners):
            values = np.ascontiguousarray(block.values)
            change = values[:, marked] - mapping.displacement.values[:, marked]
            most = reduce(layout.comm, np.linalg.norm(change, axis=0).max(initial=0), MAX)
            mended = replace(mapping, displacement=Field(layout, values))
            return Mended(mended, 0, given, float(most / min(mapping.geometry.spacing)))
    return Mended(mapping, given)


def _where(marks: Array) -> tuple[Array, ...]:
    """`np.nonzero`, which is much slower on several axes."""
    return np.unravel_index(np.flatnonzero(marks), np.maximum(marks.shape, 1))


def _around(cells: Array, first: int, last: int, shape: Shape) -> tuple[Array, ...]:
    """The indices within a shape that lie `first` to `last` steps from some (n, d) cells."""
    cells = cells[((cells + last >= 0) & (cells + first < shape)).all(axis=1)]
    width, steps = last - first, np.arange(first, last + 1)
    wider = np.add(shape, 2 * width)  # It has room for every step, so none wraps round.
    places = np.ravel_multi_index(tuple(cells.T + width), wider)
    for axis in range(len(shape)):
        marks = np.zeros(prod(wider), bool)
        marks[np.add.outer(places, steps * prod(wider[axis + 1 :]))] = True
        places = np.flatnonzero(marks)
    found = np.transpose(np.unravel_index(places, wider)) - width
    return tuple(found[((found >= 0) & (found < shape)).all(axis=1)].T)


class _Block:
    """A copy of this rank's displacement, with a halo of one voxel that is kept up to date."""

    def __init__(self, mapping: Mapping) -> None:
        self._mapping, self._layout = mapping, mapping.displacement.layout
        sides = zip(self._layout.indices(1), self._layout.shape, strict=True)
        self._halo = [np.clip(index, 0, size - 1) for index, size in sides]
        self._padded = mapping.displacement.fetch(self._halo)
        self.values = self._padded[(slice(None), *[slice(1, -1)] * len(self._halo))]

    def smooth(self, voxels: tuple[Array, ...]) -> None:
        """Move some voxels halfway to the mean of their neighbours.

        On the image's border, only the neighbours along it count, so that a linear map stays.
        """
        layout, ndim = self._layout, len(voxels)
        start = self._at(voxels, [0] * ndim)
        change = np.zeros_like(start)
        for axis, index in enumerate(layout.indices()):
            sides = (self._at(voxels, step * (np.arange(ndim) == axis)) for step in (-1, 1))
            is_inner = (index[voxels[axis]] > 0) & (index[voxels[axis]] < layout.shape[axis] - 1)
            change += is_inner * sum(side - start for side in sides)
        np.moveaxis(self.values, 0, -1)[voxels] = (start + change / (4 * ndim)).T
        for axis in (axis for axis, parts in enumerate(layout.parts) if parts > 1):
            ends = [0, -1] if self.values.size else []
            faces = [*self._halo[:axis], self._halo[axis][ends], *self._halo[axis + 1 :]]
            fetched = Field(layout, self.values).fetch(faces)
            np.moveaxis(self._padded, axis + 1, 0)[ends] = np.moveaxis(fetched, axis + 1, 0)

    def measure(self, cells: tuple[Array, ...], least: Array) -> None:
        """Bring `least_corners` up to date at some cells, by laying them side by side in a line."""
        mapping, ndim = self._mapping, len(cells)
        sides = zip(self._layout.indices(), cells, self._layout.shape, strict=True)
        exists = np.all([index[own] < size - 1 for index, own, size in sides], axis=0)
        if exists.any():
            cells = tuple(own[exists] for own in cells)
            ends = np.array([self._at(cells, steps) for steps in np.ndindex((2,) * ndim)])
            line = np.moveaxis(ends.reshape(*[2] * ndim, ndim, -1), (ndim, ndim - 1), (0, -1))
            line = np.ascontiguousarray(line).reshape(*line.shape[:-2], -1)
            axes = mapping.geometry.matrix[:-1, :-1]
            least[cells] = corners_of(line, axes, mapping.linear).ravel()[::2]

    def _at(self, voxels: tuple[Array, ...], steps: Iterable[int]) -> Array:
        moved = (own + 1 + step for own, step in zip(voxels, steps, strict=True))
        return np.asarray(self._padded[(slice(None), *moved)])
