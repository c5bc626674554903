"""The map between two images, both ways: all that warping, evaluating and reporting need."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple, Protocol

import numpy as np

from parareg.analysis.mapping import Mapping
from parareg.io.geometry import Geometry
from parareg.io.lazy import Lazy
from parareg.io.placed import Placed
from parareg.solve.blocks.maps import LazyMapping
from parareg.spectral.ranks import Array, Comm


class FrameMaps(NamedTuple):
    """The maps of a series."""

    frames: int
    mappings: Callable[[Geometry, bool], Iterator[Mapping]]  # onto a grid, and whether backwards


@dataclass(frozen=True)
class PairMap:
    """`placed` gives a field of result.h5 by its name, when it is needed. Collective."""

    comm: Comm
    fixed: Geometry
    moving: Geometry
    linear: Array
    placed: Callable[[str], Placed]
    per_frame: FrameMaps | None = None  # With these, the rest gives only the two grids.
    lazy: Callable[[str], Lazy] | None = None  # gives the fields of a map that is too large to hold

    def lazy_mapping(self, *, inverse: bool = False) -> LazyMapping:
        """`mapping`, for such a map."""
        assert self.lazy
        if inverse:
            return LazyMapping(self.lazy("inverse_displacement"), np.linalg.inv(self.linear))
        return LazyMapping(self.lazy("displacement"), self.linear)

    def mapping(self, *, inverse: bool = False) -> Mapping:
        """The map from fixed to moving points, which warps images the other way; or its inverse."""
        if inverse:
            return Mapping(*self.placed("inverse_displacement"), np.linalg.inv(self.linear))
        return Mapping(*self.placed("displacement"), self.linear)

    def mappings(self, target: Geometry, *, inverse: bool) -> Iterator[Mapping]:
        """The map for each frame in turn, of an image that is to be warped onto a grid."""
        if self.per_frame:
            return self.per_frame.mappings(target, inverse)
        return repeat(self.mapping(inverse=inverse))


class HoldsMap(Protocol):
    """What `warp` needs of a result, or of the maps of a series."""

    comm: Comm
    summary: dict[str, Any]

    @property
    def pair_map(self) -> PairMap:
        """The map."""

    @property
    def sources(self) -> list[Any]:
        """The files that no output may replace."""
