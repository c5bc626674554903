"""Lone folds in a chained map, where it is sharper than its grid resolves. All collective."""

from dataclasses import replace
from math import prod

import numpy as np

from parareg.analysis.jacobian import Regularity, regularity
from parareg.analysis.mapping import Mapping
from parareg.spectral.field import Field
from parareg.spectral.ranks import MAX, Array, reduce

_LONE_SHARE = 1e-3  # more folds than this share of the voxels are the map's own
_MOST_ROUNDS = 12


def without_creases(mapping: Mapping) -> tuple[Mapping, Regularity, str | None]:
    """The map, smoothed about its folds if that removes them all; and a note, if it was."""
    given = measured = regularity(mapping)
    if not 0 < given.folds <= _LONE_SHARE * prod(mapping.geometry.shape):
        return mapping, given, None
    smoothed, layout = mapping, mapping.displacement.layout
    marked, hand = np.zeros(layout.local_shape, bool), np.sign(np.linalg.det(mapping.linear))
    for _ in range(_MOST_ROUNDS):
        folded = Field(layout, ~(hand * measured.determinant.values > 0))
        marked |= folded.values
        values = smoothed.displacement.values.copy()
        for axis in range(len(layout.shape)):
            marked |= np.logical_or(*_neighbours(folded, axis))
        for axis, (index, size) in enumerate(zip(layout.indices(), layout.shape, strict=True)):
            behind, ahead = _neighbours(Field(layout, values), axis)
            inner = ((index > 0) & (index < size - 1)).reshape(-1, *[1] * (marked.ndim - axis - 1))
            np.copyto(values, (behind + 2 * values + ahead) / 4, where=marked & inner)
        smoothed = replace(mapping, displacement=Field(layout, values))
        if not (measured := regularity(smoothed)).folds:
            change = np.linalg.norm((values - mapping.displacement.values)[:, marked], axis=0)
            most = reduce(layout.comm, change.max(initial=0), MAX) / min(mapping.geometry.spacing)
            note = (
                f"the chained map is too sharp for its grid at {given.folds} voxels, "
                f"and was smoothed there by up to {most:.2g} voxels so that it does not fold"
            )
            return smoothed, measured, note
    return mapping, given, None


def _neighbours(field: Field, axis: int) -> list[Array]:
    """The values one cell behind and one ahead; at the border, the cell's own."""
    found = []
    for step in (-1, 1):
        indices = field.layout.indices()
        indices[axis] = np.clip(indices[axis] + step, 0, field.layout.shape[axis] - 1)
        found.append(field.fetch(indices))
    return found
