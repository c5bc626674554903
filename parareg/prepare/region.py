"""The region of interest: the part of a pyramid level's padded grid on which a stage is solved.

A late stage moves its image by a cell or two, so it needs only a thin margin around the content.
The region is a periodic domain of its own. Fields are tapered as they enter it, and a velocity
fades out as it leaves.
"""

from dataclasses import dataclass
from math import pi

import numpy as np

from parareg.spectral.field import Field, Shape
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


@dataclass(frozen=True)
class Region:
    """The cells of `padded` from index `start` that make up `grid`. The two may be one grid."""

    padded: Grid
    grid: Grid
    start: Shape
    margins: Shape  # the cells on each side over which a field is tapered

    @property
    def is_whole(self) -> bool:
        """Whether the region is all of the padded domain."""
        return self.grid is self.padded

    def crop(self, values: Array, outside: float = 0.0) -> Array:
        """A field of the padded grid on the region, tapered to the value `outside`. Collective."""
        if self.is_whole:
            return values
        cells = [i + first for i, first in zip(self.grid.layout.indices(), self.start, strict=True)]
        return self.taper(Field(self.padded.layout, values).fetch(cells), outside)

    def taper(self, values: Array, outside: float = 0.0) -> Array:
        """Make a field on the region periodic, in place, by a cosine window over the margins."""
        grid = self.grid
        sides = zip(grid.layout.indices(), grid.shape, self.margins, strict=True)
        for axis, (index, size, margin) in enumerate(sides):
            inward = np.minimum(index, size - 1 - index) + 0.5
            for place in np.flatnonzero(inward < margin):
                plane = np.moveaxis(values, axis - grid.ndim, 0)[place]
                plane += (outside - plane) * float(np.cos(pi / 2 * inward[place] / margin) ** 2)
        return values

    def embed(self, velocity: Array) -> Array:
        """The region's velocity on the padded grid, fading out beyond the region. Collective."""
        if self.is_whole:
            return velocity
        padded, shape = self.padded, self.grid.shape
        own = [i - first for i, first in zip(padded.layout.indices(), self.start, strict=True)]
        spread = Field(self.grid.layout, velocity).fetch(list(map(np.mod, own, shape)))
        sides = zip(np.ix_(*own), self.start, shape, padded.shape, strict=True)
        for index, first, size, whole in sides:
            if size < whole:
                below = -index / (first + 0.5)
                above = (index + 1 - size) / (whole - first - size + 0.5)
                beyond = np.maximum(np.maximum(below, above), 0)
                spread *= (np.cos(pi / 2 * beyond) ** 2).astype(padded.dtype)
        return spread
