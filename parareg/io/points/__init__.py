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
    source: Any,
    geometry: Geometry,
    comm: Comm,
    *,
    partner: Any = None,
    ras: bool = False,
    role: str = "points",
) -> WorldPoints:
    """The landmarks in a file or an (n, d) array, in the world of an image. Collective.

    Every rank gets all but those whose `partner`, at the same place in the other image's list, was
    never placed. `role` names an array in messages.
    """

    def read() -> WorldPoints:
        points, convention = open_points(source, geometry.ndim, ras=ras, role=role)
        convention.require_patient(geometry)
        for message in convention.doubts(source, geometry):
            warnings.warn(message, PararegWarning, stacklevel=2)
        matrix = convention.to_world(geometry)[: geometry.ndim]
        kept = _with_partners(source, points, partner, geometry.ndim, ras=ras)
        world = points.coordinates[kept] @ matrix[:, :-1].T + matrix[:, -1]
        return WorldPoints(world, convention.describe(geometry))

    return on_root(comm, read)


def _with_partners(source: Any, points: PointSet, partner: Any, ndim: int, *, ras: bool) -> Array:
    """Which of the points are placed in the other list too."""
    count, other = len(points.coordinates), None
    if isinstance(partner, str | os.PathLike):
        other = read_points(partner, ndim, ras=ras)
    if other is None or not other.unplaced:
        return np.ones(count, bool)
    own = np.delete(np.arange(count + len(points.unplaced)), points.unplaced)
    lost = np.isin(own, other.unplaced)
    if lost.any():
        name = source if isinstance(source, str | os.PathLike) else "the array"
        warnings.warn(
            f"{partner} has no position for its point {', '.join(map(str, own[lost] + 1))}, "
            f"so the same point of {name} is left out",
            PararegWarning,
            stacklevel=2,
        )
    return ~lost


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
