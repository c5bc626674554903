"""One world for two images, of which a picture's file may state voxel sizes but no place."""

from dataclasses import replace

import numpy as np

from parareg.io.geometry import Geometry, picture_matrix
from parareg.io.images import Image
from parareg.io.images.placing import extent_of, millimetres_of
from parareg.prepare.notes import Notes
from parareg.settings.tuning import images as tuning

_SAME_SIZE = 1e-4  # TIFF holds a size as a fraction, and OME as rounded text


def in_one_world(fixed: Image, moving: Image, notes: Notes) -> tuple[Image, Image]:
    """The images with their voxel sizes in use.

    Beside an image with a place, a picture is in millimetres. Two pictures count in widths of the
    fixed one's pixel, so that square pixels of one size stay just pixels.
    """
    images = fixed, moving
    if not any(image.geometry.kind == "picture" for image in images):
        return images
    if any(image.geometry.is_placed for image in images):
        grids = [_in_millimetres(image) for image in images]
    else:
        images = _as_picture(fixed), _as_picture(moving)
        grids = _in_pixel_widths(*images, notes)
    stated, unstated = (extent_ratio(*pair) for pair in (grids, (i.geometry for i in images)))
    if stated > tuning.IMPOSSIBLE_EXTENT_RATIO and unstated < tuning.SUSPICIOUS_EXTENT_RATIO:
        notes.warn(
            f"by their voxel sizes, {fixed.name} and {moving.name} differ {stated:.0f} times in "
            "extent, so a picture's pixel is taken as 1 mm; to set it, give --spacing"
        )
        return images
    return images[0].on(grids[0]), images[1].on(grids[1])


def extent_ratio(first: Geometry, second: Geometry) -> float:
    """How many times the larger grid spans the smaller."""
    small, large = sorted(map(extent_of, (first, second)))
    return large / small


def _is_free(image: Image) -> bool:
    """Whether it is a picture that the user gave no spacing."""
    return image.geometry.kind == "picture" and image.source.sized_by != "--spacing"


def _in_millimetres(image: Image) -> Geometry:
    if _is_free(image) and (sizes := millimetres_of(image.geometry)):
        return replace(image.geometry, matrix=picture_matrix(np.array(sizes)), in_pixels=False)
    return image.geometry


def _as_picture(image: Image) -> Image:
    """Beside a picture, an array has its rows and columns."""
    grid = image.geometry
    if grid.kind != "array":
        return image
    return image.on(Geometry(grid.shape, picture_matrix(np.array(grid.spacing)), "picture"))


def _in_pixel_widths(fixed: Image, moving: Image, notes: Notes) -> list[Geometry]:
    grids = [fixed.geometry, moving.geometry]
    stated = [grid.calibration for grid in grids]
    known = next(filter(None, stated), None)
    if not (known and _is_free(fixed) and _is_free(moving)):
        return grids
    sizes = np.array([(each or known).sizes for each in stated])
    lengths = list(filter(None, map(millimetres_of, grids)))
    if len(lengths) == 2:
        sizes = np.array(lengths)
    is_comparable = len(lengths) == 2 or len({(each or known).unit for each in stated}) == 1
    sides = sizes / (sizes[0, -1] if is_comparable else sizes[:, -1:])
    sides[np.abs(sides - 1) < _SAME_SIZE] = 1
    if (sides == 1).all():
        return [grid.as_exported for grid in grids]
    if None in stated:
        has, lacks = (fixed, moving) if stated[0] else (moving, fixed)
        notes.warn(f"{lacks.name} states no voxel size, so we take that of {has.name}")
    return [
        replace(grid, matrix=picture_matrix(own), in_pixels=True)
        for grid, own in zip(grids, sides, strict=True)
    ]
