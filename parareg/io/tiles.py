"""A field on disk, as a file per tile. Nothing here communicates.

No two ranks write to one file, and a file has its name only when it is whole. So any number of
ranks can fill the folder, and another number can go on after a kill.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parareg.io import boxes
from parareg.io.atomic import writing
from parareg.io.geometry import Geometry
from parareg.io.lazy import Lazy
from parareg.io.source import reading
from parareg.spectral import meter
from parareg.spectral.field import Box, Shape, of_each_component
from parareg.spectral.ranks import Array

_SINGLE = np.dtype(np.float32)


@dataclass(frozen=True)
class Tiles:
    """Each file covers its tile and a `margin` around it. Where they overlap, they add up."""

    folder: Path
    geometry: Geometry
    components: Shape = ()
    dtype: np.dtype[Any] = _SINGLE
    sides: Sequence[int] | None = None  # of a tile, if not the usual ones
    margin: int = 0

    @property
    def lazy(self) -> Lazy:
        """The field, once every tile has been written."""
        return Lazy(self.geometry, self.components, self.dtype, self._read)

    def all(self) -> list[Box]:
        """The tiles, without their margins."""
        return boxes.tiling(self.geometry.shape, self.sides)

    def missing(self) -> list[Box]:
        """Those that have no file yet. This makes the folder."""
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            present = set(os.listdir(self.folder))
        return [tile for tile in self.all() if self.path(tile).name not in present]

    def path(self, tile: Box) -> Path:
        """A tile's file."""
        return self.folder / f"{'_'.join(str(side.start) for side in tile)}.npy"

    def write(self, tile: Box, values: Array | None) -> None:
        """Store a tile with its margin. None stands for zeros, and takes no room."""
        path = self.path(tile)
        with meter.files, writing(path):
            with (partial := path.with_suffix(".part")).open("wb") as file:
                np.save(file, np.ascontiguousarray([] if values is None else values, self.dtype))
                meter.count_tiles(file.tell())
            partial.replace(path)

    def replace(self, box: Box, values: Array) -> None:
        """Change the values in a box, for tiles with no margin."""
        for tile in boxes.tiling(self.geometry.shape, self.sides, box):
            own, both = self._read(tile), boxes.common(tile, box)
            new = values[of_each_component(boxes.relative(both, box))]
            own[of_each_component(boxes.relative(both, tile))] = new
            self.write(tile, own)

    def _read(self, box: Box) -> Array:
        shape = self.geometry.shape
        values = np.zeros((*self.components, *boxes.shape_of(box)), self.dtype)
        reached = boxes.common(boxes.grown(box, self.margin), boxes.whole(shape))
        for tile in boxes.tiling(shape, self.sides, reached):
            covered = boxes.grown(tile, self.margin)
            both = boxes.common(covered, box)
            with meter.files, reading(self.path(tile)):
                if (stored := np.load(self.path(tile), "r")).size:
                    part = stored[of_each_component(boxes.relative(both, covered))]
                    values[of_each_component(boxes.relative(both, box))] += part
                    meter.count_tiles(part.nbytes)
        return values
