"""The map between two images, both ways: all that warping, evaluating and reporting need."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parareg.analysis.mapping import Mapping
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.spectral.ranks import Array, Comm


@dataclass(frozen=True)
class PairMap:
    """`placed` gives a field of result.h5 by its name, when it is needed. Collective."""

    comm: Comm
    fixed: Geometry
    moving: Geometry
    linear: Array
    placed: Callable[[str], Placed]

    def mapping(self, *, inverse: bool = False) -> Mapping:
        """The map from fixed to moving points, which warps images the other way; or its inverse."""
        if inverse:
            return Mapping(*self.placed("inverse_displacement"), np.linalg.inv(self.linear))
        return Mapping(*self.placed("displacement"), self.linear)
