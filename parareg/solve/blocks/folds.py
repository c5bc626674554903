"""The regularity of a map that lies in tiles, and the mending of its creases. All collective."""

from functools import partial
from math import prod
from typing import Any

import numpy as np

from parareg.analysis.creases import without_creases
from parareg.analysis.jacobian import Spread, least_corners, regularity
from parareg.io import boxes
from parareg.io.lazy import Lazy
from parareg.io.sharing import shared
from parareg.io.tiles import Tiles
from parareg.solve.blocks.maps import LazyMapping
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array, Comm, on_root

_HALO = 16  # cells around a tile, which leave its creases room to be smoothed
_ROUNDS = 3


def mended(comm: Comm, tiles: Tiles, linear: Array) -> tuple[int, int]:
    """Smooth the creases where they lie. Return the corner folds that remain, and those mended.

    One rank does that, since creases are few and may lie across tiles.
    """
    mapping, grid = LazyMapping(tiles.lazy, linear), boxes.whole(tiles.geometry.shape)

    def folds_in(tile: Box) -> int:
        box = boxes.common(boxes.grown(tile, 1), grid)
        corners = least_corners(mapping.window(box)).values[boxes.relative(tile, box)]
        return int(np.count_nonzero(~(corners > 0)))

    def mend(folded: list[Box]) -> None:
        for tile in folded:
            box = boxes.common(boxes.grown(tile, _HALO), grid)
            if (smoothed := without_creases(mapping.window(box))).creases:
                tiles.replace(box, smoothed.mapping.displacement.values)

    every = tiles.all()
    given = sum(counts := shared(comm, every, folds_in))
    for _ in range(_ROUNDS):
        if not (folded := [tile for tile, count in zip(every, counts, strict=True) if count]):
            break
        on_root(comm, partial(mend, folded))
        counts = shared(comm, every, folds_in)
    return sum(counts), max(given - sum(counts), 0)


def jacobian_of(mapping: LazyMapping) -> Lazy:
    """det ∇y of the whole map, by central differences."""
    grid = mapping.displacement.geometry

    def read(tile: Box) -> Array:
        box = boxes.common(boxes.grown(tile, 1), boxes.whole(grid.shape))
        return regularity(mapping.window(box)).determinant.values[boxes.relative(tile, box)]

    return Lazy(grid, (), np.dtype(np.float32), read)


def spreads(comm: Comm, mapping: LazyMapping) -> tuple[dict[str, Spread], int]:
    """The statistics of `Regularity` by their names, and its folds."""
    shape = mapping.displacement.geometry.shape
    names = "jacobian", "deformable_jacobian", "det_f", "distance_from_identity"

    def measure(tile: Box) -> Any:
        box = boxes.common(boxes.grown(tile, 1), boxes.whole(shape))
        own = np.zeros(boxes.shape_of(box), bool)
        own[boxes.relative(tile, box)] = True
        found = regularity(mapping.window(box), boxes.alone(own, len(box)))
        return [getattr(found, name) for name in names], found.folds

    tiles = boxes.tiling(shape)
    found, folds = zip(*shared(comm, tiles, measure), strict=True)
    low, mean, high = np.moveaxis(np.array(found), -1, 0)
    means = np.average(mean, axis=0, weights=[prod(boxes.shape_of(tile)) for tile in tiles])
    rows = np.array([low.min(axis=0), means, high.max(axis=0)]).T.tolist()
    return {name: Spread(*row) for name, row in zip(names, rows, strict=True)}, sum(folds)
