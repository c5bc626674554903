"""A result that was solved in blocks, whose fields are never held whole. All is collective."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from parareg.io.export import write_large
from parareg.io.images import Image
from parareg.io.images.coarser import coarsened
from parareg.io.lazy import Lazy
from parareg.io.placed import Placed
from parareg.results.contents import DISPLACEMENT, INVERSE, JACOBIAN
from parareg.results.pair_map import PairMap
from parareg.results.pixels import in_pixels
from parareg.solve.blocks.maps import indices_of
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array

LARGE = "warped", "displacement", "inverse_displacement", "jacobian"


def write_large_exports(
    pair_map: PairMap, lazy: Callable[[str], Lazy], folder: Path, outputs: Collection[str]
) -> None:
    """Write those of the `outputs` that are `LARGE`."""
    comm, grid = pair_map.comm, pair_map.fixed
    # A PNG file cannot be written in pieces.
    suffix = {"microscopy": ".ome.zarr", "picture": ".tif"}.get(grid.kind, ".nii.gz")
    for name, file in zip(LARGE, (f"warped{suffix}", DISPLACEMENT, INVERSE, JACOBIAN), strict=True):
        if name in outputs:
            field = lazy(name)
            write_large(
                folder / file, _exported(field, pair_map, name) if field.components else field, comm
            )


def _coarsened(pair_map: PairMap, cell: float) -> PairMap:
    """The map on cells of some size, which are enough for a picture of it."""
    lazy = pair_map.lazy
    assert lazy

    @cache
    def placed(name: str) -> Placed:
        if name not in (*LARGE, "foreground"):
            return pair_map.placed(name)
        return coarsened(lazy(name), cell).held(pair_map.comm)

    fixed, moving = (coarsened(lazy(name), cell).geometry for name in LARGE[1:3])
    return replace(pair_map, fixed=fixed, moving=moving, placed=placed, lazy=None)


def shown(pair_map: PairMap, summary: dict[str, Any]) -> tuple[PairMap, Callable[[Image], Image]]:
    """The map as a picture needs it, and a function that brings its images to the same grids."""
    if not pair_map.lazy:
        return pair_map, lambda image: image
    cell = summary["blocks"]["cell"]
    return _coarsened(pair_map, cell), partial(Image.binned, cell=cell)


def _exported(field: Lazy, pair_map: PairMap, name: str) -> Lazy:
    """A displacement in the world of users' files."""
    grid, other = field.geometry, pair_map.moving if name == "displacement" else pair_map.fixed
    if not (grid.in_pixels or other.in_pixels):
        return field

    def converted(values: Array, box: Box) -> Array:
        return in_pixels(values, partial(indices_of, box), grid, other)

    return replace(field.mapped(converted), geometry=grid.as_exported)
