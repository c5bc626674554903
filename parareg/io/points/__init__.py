"""Points and surfaces of any format, each written back in its own form."""

import os
import warnings
from typing import Any, NamedTuple

import numpy as np

from parareg.errors import InputError, PararegWarning
from parareg.io.geometry import Geometry
from parareg.io.points.conventions import Convention
from parareg.io.points.formats import check_same_form, holds_points, read_points
from parareg.io.points.pointset import PointSet, checked
from parareg.spectral.ranks import Array, Comm, on_root

__all__ = [
    "Convention",
    "PointSet",
    "WorldPoints",
    "check_same_form",
    "holds_points",
    "open_points",
    "read_points",
    "world_points",
]


class WorldPoints(NamedTuple):
    """(n, d) LPS millimetres, and the convention in which they were given, in words."""

    coordinates: Array
    convention: str


def world_points(
    source: Any, geometry: Geometry, comm: Comm, *, ras: bool = False, role: str = "points"
) -> WorldPoints:
    """The landmarks in a file or an (n, d) array, in the world of an image. Collective.

    Every rank gets them all. `role` names an array in messages.
    """

    def read() -> WorldPoints:
        points, convention = open_points(source, geometry.ndim, ras=ras, role=role)
        convention.require_patient(geometry)
        for message in convention.doubts(source, geometry):
            warnings.warn(message, PararegWarning, stacklevel=2)
        matrix = convention.to_world(geometry)[: geometry.ndim]
        world = points.coordinates @ matrix[:, :-1].T + matrix[:, -1]
        return WorldPoints(world, convention.describe(geometry))

    return on_root(comm, read)


def open_points(
    source: Any, ndim: int, *, ras: bool = False, calibrated: bool = False, role: str = "points"
) -> tuple[PointSet, Convention]:
    """The points in a file or an array, and what their coordinates mean. Not collective."""
    if isinstance(source, str | os.PathLike):
        points = read_points(source, ndim, ras=ras)
        return points, Convention.of(points, source, ras=ras, calibrated=calibrated)
    try:
        given = np.asarray(source, float)
    except (TypeError, ValueError):
        raise InputError(f"the {role} must be an (n, {ndim}) array of numbers") from None
    if given.ndim not in (1, 2) or given.shape[-1] != ndim:
        raise InputError(f"the {role} must have the shape (n, {ndim}), not {given.shape}")
    listed = given.reshape(-1, ndim)
    listed = checked(f"the array of {role}", listed) if listed.size else listed
    points = PointSet(listed, "unsaid", lambda moved, _: moved.tobytes())
    return points, Convention.of(points, role, ras=ras)
