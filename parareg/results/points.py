"""Users' points and surfaces, warped through a map. Everything here is collective.

Rank 0 holds the points, and asks for them a chunk at a time: MPI counts a message in 32 bits.
"""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform, within
from parareg.errors import PararegWarning
from parareg.io.atomic import check_writable, write_bytes
from parareg.io.points import Convention, PointSet, check_same_form, open_points
from parareg.results.pair_map import PairMap
from parareg.spectral.ranks import Array, Comm, agreed, on_root

POINTS_PER_MESSAGE = 1 << 20


@dataclass(frozen=True)
class WarpedPoints:
    """How many points were warped, how many began outside their image, and how they were read."""

    count: int
    outside: int
    convention: str
    assumed_lps: bool  # the file names no axes, and RAS ones would have been read without a sign


def warp_points(pair_map: PairMap, points: Any, *, inverse: bool, ras: bool) -> tuple[Array, Array]:
    """The warped (n, d) points, and which of them start outside their image, on every rank."""
    with agreed(pair_map.comm):
        given, convention = open_points(points, pair_map.fixed.ndim, ras=ras)
    moved, outside = _warped(pair_map, given, convention, inverse=inverse)
    moved, outside = (_shared(pair_map.comm, each) for each in (moved, outside))
    shape = np.shape(points) or moved.shape
    return moved.reshape(shape), outside.reshape(shape[:-1])


def warp_point_file(
    pair_map: PairMap, source: Path, target: Path, *, inverse: bool, ras: bool, calibrated: bool
) -> WarpedPoints:
    """Write the points or the surface in `source` to `target`, in the same form."""
    comm, home = pair_map.comm, pair_map.fixed if inverse else pair_map.moving
    given, content = PointSet(np.empty((0, home.ndim)), "unsaid", lambda *_: b""), b""

    def read() -> Convention:
        nonlocal given
        given, convention = open_points(source, home.ndim, ras=ras, calibrated=calibrated)
        check_same_form(source, target)
        return convention

    convention = on_root(comm, read)
    check_writable(target, comm)
    moved, outside = _warped(pair_map, given, convention, inverse=inverse)
    with agreed(comm):
        content = given.rewritten(moved, outside)
    write_bytes(target, content, comm)
    for message in [*given.warnings, *convention.doubts(source, home)] * (comm.rank == 0):
        warnings.warn(message, PararegWarning, stacklevel=2)
    count, lost = comm.bcast((len(moved), int(outside.sum())))
    assumed = convention.axes == "unsaid" and home.kind == "medical"
    return WarpedPoints(count, lost, convention.describe(home), assumed)


def warp_world_points(pair_map: PairMap, points: Array, *, inverse: bool) -> Array:
    """(n, d) world points, warped from the moving space to the fixed one, on every rank."""
    same = np.eye(points.shape[1] + 1)
    return _shared(pair_map.comm, _through(pair_map, points, (same, same), inverse=inverse)[0])


def _warped(
    pair_map: PairMap, given: PointSet, convention: Convention, *, inverse: bool
) -> tuple[Array, Array]:
    """On rank 0: the points in the other space and the same convention, and the flags."""
    sides = pair_map.fixed, pair_map.moving
    home, target = sides if inverse else sides[::-1]
    convention.require_patient(home, target)
    matrices = convention.to_world(home), inv(convention.to_world(target))
    own = given.coordinates if pair_map.comm.rank == 0 else np.empty((0, convention.columns))
    return _through(pair_map, own, matrices, inverse=inverse)


def _through(
    pair_map: PairMap, points: Array, matrices: tuple[Array, Array], *, inverse: bool
) -> tuple[Array, Array]:
    """`matrices` lead into the world, and out of it."""
    comm, home = pair_map.comm, pair_map.fixed if inverse else pair_map.moving
    # A point goes the opposite way to the map that warps its image.
    move = pair_map.mapping(inverse=not inverse).point_map()
    moved, outside = np.empty(points.shape), np.empty(len(points), bool)
    for start in range(0, comm.bcast(len(points)), POINTS_PER_MESSAGE):
        chunk = slice(start, start + POINTS_PER_MESSAGE * (comm.rank == 0))
        world = transform(matrices[0], points[chunk].T)
        outside[chunk] = ~within(home.shape, transform(inv(home.matrix), world[: home.ndim]))
        world[: home.ndim] = move(world[: home.ndim])
        moved[chunk] = transform(matrices[1], world).T
    return moved, outside


def _shared(comm: Comm, values: Array) -> Array:
    """Rank 0's array on every rank."""
    shape = comm.bcast(values.shape)
    values = np.ascontiguousarray(values) if comm.rank == 0 else np.empty(shape, values.dtype)
    for start in range(0, len(values), POINTS_PER_MESSAGE):
        comm.Bcast(values[start : start + POINTS_PER_MESSAGE].reshape(-1).view(np.uint8))
    return values
