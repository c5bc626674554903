"""Images that are too large to hold, made ready for matching in blocks. All is collective."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parareg.io import boxes
from parareg.io.images import Image
from parareg.io.images.coarser import box_of, piece_sides
from parareg.io.images.placing import extent_of
from parareg.io.lazy import Lazy
from parareg.io.sharing import shared
from parareg.io.source import reading
from parareg.io.tiles import Tiles
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.prepare.reading import Prepared, open_mask, paired, prepare_image
from parareg.prepare.scan import Scan
from parareg.settings.request import Request
from parareg.settings.tuning.blocks import COARSE_CELLS
from parareg.settings.tuning.intensities import FOREGROUND_CONTRAST
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array, on_root

_SIDES = "fixed", "moving"


class LargeImage(NamedTuple):
    """An image of which any box costs little to read."""

    image: Image  # grey, and in its own units
    scaled: Lazy  # about 0 to 1, as a `Scan` is
    foreground: Lazy
    mask: Lazy | None


def large_pair(pair: Pair, request: Request, folder: Path) -> tuple[LargeImage, LargeImage]:
    """Copy both images and any masks to tiles. That is done anew on each run: they may change."""
    images, fields = zip(*(_tiled(getattr(pair, s), folder / s) for s in _SIDES), strict=True)
    # Binning would narrow the range of the intensities, so the scale comes from single voxels.
    cells = (extent_of(image.geometry) / COARSE_CELLS[image.geometry.ndim] for image in images)
    picked = (
        image.binned(2 * cell, labels=True) for image, cell in zip(images, cells, strict=True)
    )
    first, second = (prepare_image(image, request) for image in picked)
    scans = paired(pair, first, second, request, Notes(pair.comm, quiet=True))
    found = []
    for side, image, field in zip(_SIDES, images, fields, strict=True):
        scan, mask = getattr(scans, side), _mask(pair, request, side)
        scaled = field.mapped(partial(_scaled, scan), request.dtype)
        foreground = scaled.mapped(partial(_is_foreground, scan), np.uint8)
        counts = _tiled(mask, folder / f"{side}_mask")[1] if mask else None
        found.append(LargeImage(image, scaled, foreground, counts))
    return found[0], found[1]


def binned_reader(full: Pair, cell: float) -> Callable[[Pair, Request, Notes], Prepared]:
    """What stands for `prepare` on the pair's binned images, and bins their masks too."""

    def read(pair: Pair, request: Request, notes: Notes) -> Prepared:
        masks = (_mask(full, request, side) for side in _SIDES)
        fixed, moving = (
            prepare_image(
                getattr(pair, side), request, mask and mask.binned(cell, labels=True), None, side
            )
            for side, mask in zip(_SIDES, masks, strict=True)
        )
        return paired(pair, fixed, moving, request, notes)

    return read


def _mask(pair: Pair, request: Request, side: str) -> Image | None:
    if (given := request[f"{side}_mask"]) is None:
        return None
    opened, placed, _ = open_mask(given, getattr(pair, side), pair.spacing, side)
    return opened.on(placed)


def _tiled(image: Image, folder: Path) -> tuple[Image, Lazy]:
    source, grid = image.grey().source, image.geometry
    if source.legend.channels:
        image.read()  # refuses it, with the remedy

    def read(box: Box) -> Array:
        with reading(image.name):
            return box_of(source, box, 0)

    pieces = piece_sides(source)
    dtype = on_root(image.comm, lambda: read((slice(0, 1),) * grid.ndim).dtype)
    tiles = Tiles(folder, grid, (), dtype, [min(side, boxes.TILE[grid.ndim]) for side in pieces])
    on_root(image.comm, tiles.missing)

    def copy(piece: Box) -> None:
        values = read(piece)
        for tile in boxes.tiling(grid.shape, tiles.sides, piece):
            tiles.write(tile, values[boxes.relative(tile, piece)])

    def blocks(box: Box, _: Sequence[int]) -> Iterator[Array]:
        yield tiles.lazy.read(box)

    shared(image.comm, boxes.tiling(grid.shape, pieces), copy)
    own = replace(source, blocks=blocks, slab_axis=None, in_pieces=True)
    return replace(image, source=own), tiles.lazy


def _scaled(scan: Scan, values: Array, _: Box) -> Array:
    dark, bright = scan.limits
    scaled = (values.astype(np.result_type(values.dtype, np.float32)) - dark) / (bright - dark)
    return np.asarray(np.clip(np.where(np.isfinite(scaled), scaled, scan.background), 0, 1))


def _is_foreground(scan: Scan, scaled: Array, _: Box) -> Array:
    return np.asarray(np.abs(scaled - scan.background) > FOREGROUND_CONTRAST)
