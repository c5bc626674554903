"""Creases: lone folds of an exported field, where the map is sharper than the voxels. Collective.

The flow itself cannot fold. But users interpolate its samples linearly, and a cell that is sheared
and squeezed at once may then turn inside out at a corner. The least change that mends this is to
smooth the field at those cells alone.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from parareg.analysis.jacobian import count_folded, least_corners
from parareg.analysis.mapping import Mapping
from parareg.spectral.field import Field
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
    mended = replace(mapping, displacement=Field(layout, mapping.displacement.values.copy()))
    marked = np.zeros(layout.local_shape, bool)
    for round_ in range(_MOST_ROUNDS):
        # A crease that persists needs room, so the smoothing reaches further as the rounds go on.
        near = _around(Field(layout, corners.values < _NEARLY_FOLDED), (round_ + 3) // 5)
        marked[near] = True
        for _ in range(2):
            _smooth(mended.displacement, near)
        if not count_folded(corners := least_corners(mended)):
            change = mended.displacement.values[:, marked] - mapping.displacement.values[:, marked]
            most = reduce(layout.comm, np.linalg.norm(change, axis=0).max(initial=0), MAX)
            return Mended(mended, 0, given, float(most / min(mapping.geometry.spacing)))
    return Mended(mapping, given)


def _around(cells: Field, reach: int) -> tuple[Array, ...]:
    """The local indices of the voxels within `reach` of the marked cells' corners."""
    layout, halo = cells.layout, reach + 1
    indices = [
        np.clip(i, 0, n - 1) for i, n in zip(layout.indices(halo), layout.shape, strict=True)
    ]
    near, sizes = cells.fetch(indices), np.array(layout.local_shape)
    if not sizes.all():
        return np.nonzero(cells.values)
    offsets = np.array(list(product(range(-reach, reach + 2), repeat=len(sizes))))
    voxels = (np.argwhere(near)[:, None] - halo + offsets).reshape(-1, len(sizes))
    voxels = voxels[((voxels >= 0) & (voxels < sizes)).all(axis=1)]
    return tuple(np.unique(voxels, axis=0).T)


def _every_component(voxels: Iterable[Array]) -> tuple[Any, ...]:
    return (slice(None), *voxels)


def _smooth(displacement: Field, voxels: tuple[Array, ...]) -> None:
    """Move some voxels halfway to the mean of their neighbours, in place.

    On the image's border, only the neighbours along it count, so that a linear map stays as it is.
    """
    layout, ndim = displacement.layout, len(voxels)
    halo = [np.clip(i, 0, n - 1) for i, n in zip(layout.indices(1), layout.shape, strict=True)]
    padded, start = displacement.fetch(halo), displacement.values[_every_component(voxels)]
    change = np.zeros_like(start)
    for axis, index in enumerate(layout.indices()):
        sides = (np.add(voxels, 1 + step * np.c_[np.arange(ndim) == axis]) for step in (-1, 1))
        is_inner = (index[voxels[axis]] > 0) & (index[voxels[axis]] < layout.shape[axis] - 1)
        change += is_inner * sum(padded[_every_component(side)] - start for side in sides)
    displacement.values[_every_component(voxels)] = start + change / (4 * ndim)
