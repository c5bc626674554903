"""A map judged by matching landmarks. Everything here is collective."""

import os
from typing import Any

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform, within
from parareg.errors import InputError
from parareg.io.points import world_points
from parareg.results.pair_map import PairMap
from parareg.results.pixels import to_exported
from parareg.results.points import warp_world_points
from parareg.results.warping import warn
from parareg.spectral.ranks import Array


def landmark_errors(pair_map: PairMap, fixed: Any, moving: Any, *, ras: bool) -> dict[str, Any]:
    """How far each fixed landmark lies from its moving partner: as it is, and under the map."""
    comm, found, names = pair_map.comm, {}, {}
    for side, source, partner in (("fixed", fixed, moving), ("moving", moving, fixed)):
        grid, role = getattr(pair_map, side), f"{side} points"
        found[side] = world_points(source, grid, comm, partner=partner, ras=ras, role=role)
        names[side] = os.fspath(source) if isinstance(source, str | os.PathLike) else f"the {role}"
        inside = within(grid.shape, transform(inv(grid.matrix), found[side].coordinates.T))
        if not inside.all():
            warn(
                comm,
                f"{np.sum(~inside)} of {inside.size} points in {names[side]} lie outside the "
                f"{side} image, read in {found[side].convention}",
            )
    start, goal = (each.coordinates.T for each in found.values())
    if start.shape != goal.shape or not start.size:
        raise InputError(
            f"there are {start.shape[1]} points in {names['fixed']} and {goal.shape[1]} in "
            f"{names['moving']}; give the same landmarks, in the same order"
        )
    end = warp_world_points(pair_map, start.T, inverse=True).T
    # Pictures are compared in their pixels, whatever voxel sizes they were matched with.
    grid = pair_map.moving.finest
    start = transform(to_exported(pair_map.fixed.finest), start)
    goal, end = (transform(to_exported(grid), points) for points in (goal, end))
    counts_cells = not grid.is_placed and set(grid.as_exported.spacing) == {1}
    return {
        "count": start.shape[1],
        "unit": "pixels" if counts_cells else "mm",
        "conventions": {side: each.convention for side, each in found.items()},
        "before": _distances(start - goal),
        "after": _distances(end - goal),
    }


def _distances(gaps: Array) -> dict[str, Any]:
    each = np.linalg.norm(gaps, axis=0)
    measures = {"mean": np.mean(each), "median": np.median(each), "max": np.max(each), "each": each}
    return {name: value.tolist() for name, value in measures.items()}
