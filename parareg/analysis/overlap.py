"""How well two label maps agree. Every call is collective."""

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from parareg.io.geometry import Geometry
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array

REFINEMENT = 4  # the paper's protocol moves labels on a grid this many times finer,
_BLUR = 3.0  # after a Gaussian of this many of its cells
_REACH = 12


@dataclass(frozen=True)
class Overlap:
    """Voxel counts of a fixed region R, a moved region T, and what they share."""

    fixed: int
    moved: int
    shared: int

    def measures(self) -> dict[str, Any]:
        """Dice, Jaccard, |T − R| / |T| and |R − T| / |R|; None where that is 0 / 0."""
        both = self.fixed + self.moved
        ratios = {
            "dice": (2 * self.shared, both),
            "jaccard": (self.shared, both - self.shared),
            "false_positive": (self.moved - self.shared, self.moved),
            "false_negative": (self.fixed - self.shared, self.fixed),
        }
        return {name: part / whole if whole else None for name, (part, whole) in ratios.items()}


def label_counts(labels: Field, where: Array | None = None) -> Counter[int]:
    """The voxels of each label but 0, among those `where` marks."""
    own: Counter[int] = Counter()
    for rows in labels.layout.row_chunks():
        values = labels.values[rows] if where is None else labels.values[rows][where[rows]]
        names, counts = np.unique(values[values != 0], return_counts=True)
        own.update(dict(zip(map(int, names.tolist()), counts.tolist(), strict=True)))
    return sum(labels.layout.comm.allgather(own), Counter())


def overlaps(fixed: Field, moved: Field) -> dict[int, Overlap]:
    """The overlap of each label that either map has. The two share a layout."""
    ours, theirs = label_counts(fixed), label_counts(moved)
    shared = label_counts(fixed, fixed.values == moved.values)
    return {name: Overlap(ours[name], theirs[name], shared[name]) for name in ours | theirs}


def region_overlap(fixed: Field, moved: Field) -> Overlap:
    """The overlap of all that is not 0."""
    regions = (Field(each.layout, (each.values != 0).view(np.uint8)) for each in (fixed, moved))
    return overlaps(*regions).get(1, Overlap(0, 0, 0))


def keeping(labels: Field, wanted: Container[int]) -> Field:
    """The map with all other labels set to 0."""
    kept = np.array([name for name in label_counts(labels) if name in wanted], labels.values.dtype)
    return Field(labels.layout, labels.values * np.isin(labels.values, kept))


def smoothed_finely(labels: Field, geometry: Geometry) -> tuple[Field, Geometry]:
    """The labelled region as the paper moves it: on a finer grid, and smoothed."""
    from scipy.ndimage import gaussian_filter1d

    layout = Layout.balanced(labels.layout.comm, [REFINEMENT * n for n in geometry.shape])
    sides = zip(layout.indices(_REACH), geometry.shape, strict=True)
    cells = [np.clip(index // REFINEMENT, 0, size - 1) for index, size in sides]
    region = Field(labels.layout, (labels.values != 0).astype(np.float32))
    values = region.fetch([np.unique(index) for index in cells])
    for axis, index in enumerate(cells if values.size else []):
        values = values.take(index - index[0], axis)
        gaussian_filter1d(values, _BLUR, axis, output=values, radius=_REACH)
        values = values[(*(slice(None),) * axis, slice(_REACH, -_REACH))]
    to_coarse = np.diag([1 / REFINEMENT] * geometry.ndim + [1.0])
    to_coarse[:-1, -1] = (1 / REFINEMENT - 1) / 2
    fine = Geometry(layout.shape, geometry.matrix @ to_coarse)
    return Field(layout, values.reshape(layout.local_shape)), fine
