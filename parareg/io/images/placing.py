"""Where an image lies that is to go with a registered one: a mask, labels, another channel."""

from dataclasses import replace

import numpy as np

from parareg.errors import InputError
from parareg.io import units
from parareg.io.geometry import Geometry

_THINNEST = 0.25  # the least extent of a grid that is registered, in its longest voxel sides


def over(name: str, own: Geometry, grid: Geometry) -> tuple[Geometry, str | None]:
    """Where its header says, or else over `grid`; and a warning, if that is a guess."""
    if own.kind == "medical":
        return _in_world_of(own, grid), None
    if own.kind == "microscopy" and grid.is_placed:
        return _in_unit_of(name, own, grid)
    if not (own.x_is_last and grid.kind == "medical"):
        return _spanning(name, own, grid)
    # A picture has x along its columns, and a medical array along its first axis.
    if own.shape == grid.shape != grid.shape[::-1]:
        return grid, (
            f"{name} fits the registered image only with x along its rows, and is taken so; "
            "other tools have x along the columns"
        )
    transposed = grid.matrix[:, [*range(grid.ndim)[::-1], -1]]
    return _spanning(name, own, Geometry(grid.shape[::-1], transposed, "picture"))


def millimetres_of(geometry: Geometry) -> tuple[float, ...] | None:
    """The voxel size that a microscope's file states, if its unit is one of length."""
    stated = geometry.calibration
    unit = stated and units.millimetres(stated.unit)
    return tuple(unit * size for size in stated.sizes) if stated and unit else None


def extent_of(geometry: Geometry) -> float:
    """The grid's longest side."""
    return float(max(np.multiply(geometry.shape, geometry.spacing)))


def check_proportions(name: str, geometry: Geometry) -> None:
    """Refuse a grid that is far thinner than one of its own voxels, as a wrong unit makes it."""
    sides = geometry.spacing
    if _THINNEST * max(sides) > min(np.multiply(geometry.shape, sides)):
        raise InputError(
            f"{name} has voxels of {' x '.join(f'{side:.3g}' for side in sides)}, so one of them "
            "is far longer than the image is wide; give all sizes in one unit, in its header or "
            "with --spacing"
        )


def _in_unit_of(name: str, own: Geometry, grid: Geometry) -> tuple[Geometry, str | None]:
    """An OME-Zarr need not state a unit. Its labels often do not, and share their image's."""
    unit = grid.calibration and units.millimetres(grid.calibration.unit)
    if not unit or millimetres_of(own):
        return own, None
    if set(own.finest.spacing) == {1} and own.finest.shape == grid.finest.shape:
        return _spanning(name, own, grid)  # A scale of 1 is what writers put when they know none.
    scaled = replace(own, matrix=np.diag([*[unit] * own.ndim, 1]) @ own.matrix, full=None)
    # With --spacing, it is in millimetres already.
    return _most_like(grid, [scaled, own]), None


def _most_like(grid: Geometry, places: list[Geometry]) -> Geometry:
    return min(places, key=lambda place: abs(np.log(extent_of(place) / extent_of(grid))))


def _in_world_of(own: Geometry, grid: Geometry) -> Geometry:
    """Beside pictures, a header counts pixels as our exports do, unless millimetres fit."""
    if grid.kind != "picture":
        return own
    worlds = [grid.matrix @ np.linalg.inv(grid.as_exported.matrix) if grid.in_pixels else None]
    if sizes := millimetres_of(grid):
        worlds.append(np.diag([*np.divide(grid.spacing, sizes)[::-1], 1.0]))
    places = [
        own if to is None else Geometry(own.shape, to @ own.matrix, own.kind) for to in worlds
    ]
    return _most_like(grid, places)


def _spanning(name: str, own: Geometry, grid: Geometry) -> tuple[Geometry, str | None]:
    for level in (grid, grid.finest):
        if own.shape == level.shape:
            return level, None
    grid = grid.finest
    ratio = np.divide(grid.shape, own.shape)
    if (ours := millimetres_of(own)) and (theirs := millimetres_of(grid)):
        stated = np.divide(ours, theirs)
        if (np.abs(stated * own.shape - grid.shape) <= np.maximum(stated, 1)).all():
            return grid.rescaled(own.shape, stated), None
    if ratio.max() > ratio.min() * (1 + 1 / min(*own.shape, *grid.shape)):
        raise InputError(
            f"{name} has the shape {own.shape} and no position of its own, but the "
            f"registered image has {grid.shape}; give that shape, or one in proportion"
        )
    guess = f"{name} has no position of its own; it is taken to span the registered image"
    return grid.rescaled(own.shape, ratio), guess
