"""Label images as guides. Their numbers are names, so only sameness counts. All collective."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from parareg.io.geometry import Geometry
from parareg.prepare.scan import Mask, Scan
from parareg.settings import limits
from parareg.settings.tuning import further as tuning
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, anywhere, reduce


@dataclass(frozen=True)
class Regions:
    """An image of whole numbers. 0 is the background, and is in none of the tables."""

    raw: Field
    sizes: dict[int, int]
    borders: Counter[tuple[int, int]]  # the faces between two labels, the lesser first
    solidity: float  # the median label's share of voxels that go on into a like one

    @classmethod
    def of(cls, raw: Field) -> "Regions | None":
        """None if the values cannot be labels."""
        layout, comm = raw.layout, raw.layout.comm
        if raw.values.dtype.kind == "f":
            raw = Field(layout, np.nan_to_num(raw.values, posinf=0.5, neginf=0.5))
            if anywhere(comm, (raw.values != np.rint(raw.values)).any()):
                return None
        own = np.unique(raw.values)[: limits.MOST_LABELS + 1]
        names = np.unique(np.concatenate(comm.allgather(own)))
        if len(names) > limits.MOST_LABELS or not names.any():
            return None
        # One more layer, so that the counts do not depend on where the ranks' blocks end.
        sides = list(zip(layout.box, layout.shape, strict=True))
        wider = raw.fetch([np.minimum(np.arange(s.start, s.stop + 1), n - 1) for s, n in sides])
        wider, count = np.searchsorted(names, wider).astype(np.uint16), len(names)
        here = wider[(slice(-1),) * wider.ndim]
        tallies, faces = [np.bincount(here.ravel(), minlength=count)], Counter[int]()
        for axis in range(wider.ndim):
            ahead = wider[
                tuple(slice(1, None) if i == axis else slice(-1) for i in range(len(sides)))
            ]
            ends = here != ahead
            tallies.append(np.bincount(here[ends], minlength=count))
            low, high = np.sort([here[ends], ahead[ends]], axis=0).astype(int)
            codes, lengths = np.unique(low * count + high, return_counts=True)
            faces.update(dict(zip(codes.tolist(), lengths.tolist(), strict=True)))
        sizes, *ended = reduce(comm, tallies)[:, names != 0]
        labels, borders = [int(name) for name in names], Counter[tuple[int, int]]()
        for code, length in sum(comm.allgather(faces), Counter[int]()).items():
            if all(both := (labels[code // count], labels[code % count])):
                borders[both] = length
        solidity = float(np.median(1 - np.min(ended, axis=0) / sizes))
        counted = dict(zip(filter(None, labels), map(int, sizes), strict=True))
        return cls(raw, counted, borders, solidity)

    @property
    def look_like_labels(self) -> bool:
        """Whether they are solid patches, rather than the greys of an image."""
        count = len(self.sizes)
        in_order = sum(length for (low, high), length in self.borders.items() if high == low + 1)
        is_smooth = count > tuning.FEW_LABELS and in_order > tuning.IN_ORDER * self.borders.total()
        is_enlarged = 2 * len(self.borders) > tuning.MOST_NEIGHBOURS * count
        return self.solidity > tuning.SOLID_LABEL and not (is_smooth or is_enlarged)

    def scans(
        self, groups: list[list[int]], geometry: Geometry, dtype: np.dtype[np.floating]
    ) -> list[Scan]:
        """An image of 0 and 1 for each group. Labels that are in none do not count."""
        layout, mask = self.raw.layout, None
        if left_out := self.sizes.keys() - {label for group in groups for label in group}:
            mask = Mask(geometry, Field(layout, (~self._among(list(left_out))).astype(np.uint8)))
        return [
            Scan(geometry, Field(layout, self._among(g).astype(dtype)), 0.0, mask) for g in groups
        ]

    def _among(self, labels: list[int]) -> Array:
        return np.isin(self.raw.values, labels)


def grouped(fixed: Regions, moving: Regions) -> tuple[list[list[int]], list[list[int]]]:
    """Each side's shared labels in a few groups, with those that touch kept apart.

    The largest are placed first, so the numbers themselves decide nothing but ties.
    """
    if len(fixed.sizes) == len(moving.sizes) == 1:  # two masks, such as one of 1 and one of 255
        return [list(fixed.sizes)], [list(moving.sizes)]
    shared, borders = fixed.sizes.keys() & moving.sizes.keys(), fixed.borders + moving.borders
    groups: list[list[int]] = [[] for _ in range(min(len(shared), tuning.LABEL_GROUPS))]
    for label in sorted(shared, key=lambda each: (-fixed.sizes[each] - moving.sizes[each], each)):
        lost = [
            (sum(borders[min(label, other), max(label, other)] for other in group), len(group))
            for group in groups
        ]
        groups[lost.index(min(lost))].append(label)
    return groups, groups
