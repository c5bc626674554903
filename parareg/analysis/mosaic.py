"""A mosaic of slices, with the fixed image's edges over the warped image.

A wrong map can look right by itself. Edges that cross the other image's anatomy show it at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parareg.analysis.canvas import Box, resized
from parareg.analysis.views import Plane, planes
from parareg.io.geometry import Geometry
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, reduce

EDGE, FIXED_MASK, MOVING_MASK, LEFT_OUT = 1, 2, 3, 4  # the codes of an overlay; 0 is clear
COLOURS = np.array(
    [(0, 0, 0), (255, 50, 40), (0, 220, 255), (255, 215, 0), (190, 110, 255)], np.uint8
)

_SIDES = {"axial": ("R", "L"), "coronal": ("R", "L"), "sagittal": ("A", "P")}
_HATCH = 5  # pixels between the stripes over what did not count
_STRAY = 0.01  # of the foreground, at each end of an axis, which no slice is spent on
_FAINTEST_EDGE = 0.3  # of a strong edge's slope; fainter ones would hide the image
_MOST_EDGES = 0.07  # of the pixels, so that fine texture leaves the image visible too


@dataclass(frozen=True)
class Slice:
    """(row, column) pictures of one plane of the fixed grid."""

    size: tuple[float, float]  # height and width, in millimetres
    sides: tuple[str, str]  # the patient's sides at the left and the right, if they are known
    fixed: Array | None  # None if that image is not at hand
    warped: Array
    masks: dict[int, Array]  # by their codes; the moving one is warped


def spread_planes(geometry: Geometry, foreground: Field, counts: Sequence[int]) -> list[Plane]:
    """So many axial, coronal and sagittal planes across the foreground; in 2D, one. Collective."""
    central = planes(geometry, foreground)
    if geometry.ndim == 2:
        return central
    found = []
    for plane, count in zip(central, counts, strict=True):
        (axis,) = {0, 1, 2} - set(plane.axes)
        mass = np.zeros(geometry.shape[axis])
        mass[foreground.layout.box[axis]] = foreground.values.sum(plane.axes, dtype=float)
        before = np.cumsum(reduce(foreground.layout.comm, mass))
        ends = np.searchsorted(before, before[-1] * np.array([_STRAY, 1 - _STRAY]))
        direction = geometry.matrix[:-1, axis]
        if direction[np.abs(direction).argmax()] < 0:  # The order is the world's.
            ends = ends[::-1]
        for place in np.linspace(ends[0], ends[1], 2 * count + 1)[1::2].round().astype(int):
            indices = [
                np.array([place]) if i == axis else own for i, own in enumerate(plane.indices)
            ]
            found.append(replace(plane, indices=indices))
    return found


def slice_of(plane: Plane, fixed: Array | None, warped: Array, masks: dict[int, Array]) -> Slice:
    """The slice of some pictures that were cut along a plane."""
    grid = plane.geometry
    height, width = np.take(np.multiply(grid.shape, grid.spacing), plane.axes)
    sides = _SIDES.get(plane.name if grid.is_placed else "", ("", ""))
    return Slice((height, width), sides, fixed, warped, masks)


def overlays(
    fixed: Sequence[Array | None], slices: Sequence[Slice], boxes: Sequence[Box]
) -> list[Array]:
    """Each slice's codes in its box, from its `fixed` shades at that size."""
    ridges = [None if each is None else _ridges(each) for each in fixed]
    slopes = np.sort(np.concatenate([[0.0], *(r[r > 0] for r in ridges if r is not None)]))
    most = int(_MOST_EDGES * sum(box.width * box.height for box in boxes))
    least = max(
        _FAINTEST_EDGE * slopes[int(0.95 * len(slopes))], slopes[-min(most + 1, len(slopes))]
    )
    found = []
    for ridge, each, box in zip(ridges, slices, boxes, strict=True):
        codes = np.zeros((box.height, box.width), np.uint8)
        if ridge is not None:
            codes[ridge > least] = EDGE
        for code, mask in each.masks.items():
            if code == LEFT_OUT:
                stripes = np.add.outer(range(box.height), range(box.width)) % _HATCH == 0
                codes[stripes & (resized(mask, box) > 0.5)] = code
                continue
            inside = np.pad(resized(mask, box) > 0.5, 1, "edge")
            around = [inside[:-2, 1:-1], inside[2:, 1:-1], inside[1:-1, :-2], inside[1:-1, 2:]]
            codes[np.any(around, axis=0) & ~np.all(around, axis=0)] = code
        found.append(codes)
    return found


def _ridges(shades: Array) -> Array:
    """The slope where it is steepest along its own direction, as in Canny's detector; else 0."""
    for _ in range(6):  # Each pass smooths one axis, and then swaps the two.
        padded = np.vstack([shades[:1], shades, shades[-1:]])
        shades = ((padded[:-2] + padded[2:]) / 4 + shades / 2).T
    down, across = np.gradient(shades)
    slope = np.sqrt(down * down + across * across)
    padded, (rows, columns) = np.pad(slope, 1), slope.shape
    direction = np.rint(np.arctan2(down, across) * (4 / np.pi)).astype(np.int8) % 4
    steepest = np.zeros(slope.shape, bool)
    for number, (i, j) in enumerate(((0, 1), (1, 1), (1, 0), (1, -1))):
        ahead = padded[1 + i : 1 + i + rows, 1 + j : 1 + j + columns]
        behind = padded[1 - i : 1 - i + rows, 1 - j : 1 - j + columns]
        steepest |= (direction == number) & (slope > ahead) & (slope >= behind)
    return np.asarray(slope * steepest)
