"""What every format's reader gives: coordinates, what they mean, and a way to write new ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from parareg.errors import InputError
from parareg.spectral.ranks import Array

FARTHEST = 1e12
FLIP = np.array([-1.0, -1.0, 1.0])  # between RAS and LPS

Axes: TypeAlias = Literal[
    "unsaid",  # the file does not tell: the image's own world, or RAS on request
    "lps",
    "ras",
    "itk index",  # voxels, from the first axis of ITK's index
    "array index",  # voxels, from the slowest axis in the file
    "screen index",  # voxels: column, row, plane
]


@dataclass(frozen=True)
class PointSet:
    """The (n, k) coordinates in a file. Nothing here communicates.

    `rewritten` gives the file's bytes with new coordinates, and with a flag for the points that
    lie outside their image if the format has room for one.
    """

    coordinates: Array
    axes: Axes
    rewritten: Callable[[Array, Array], bytes]
    reason: str = ""  # why the axes are those, in words for the user
    warnings: tuple[str, ...] = ()
    from_imagej: bool = False
    unplaced: tuple[int, ...] = ()  # the entries of its list, from 0, that have no coordinates


def checked(name: object, coordinates: Array) -> Array:
    """The coordinates in double precision, unless there are none or some are no place."""
    if not coordinates.size:
        raise InputError(f"{name} has no points")
    with np.errstate(invalid="ignore"):
        coordinates = np.asarray(coordinates, float)
    if not -FARTHEST < coordinates.min() <= coordinates.max() < FARTHEST:
        sound = np.abs(coordinates) < FARTHEST
        raise InputError(
            f"{name} must hold finite numbers, but point {sound.all(axis=1).argmin() + 1} does "
            "not; correct or remove it"
        )
    return coordinates


def decimal(value: float) -> str:
    """A coordinate as text, with digits enough for a map in micrometres or in metres."""
    return f"{value + 0.0:.9g}"
