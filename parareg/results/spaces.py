"""The spaces along a chain of steps: whether they meet, and the grids at its two ends."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.linalg import inv

from parareg.analysis.composition import linear_of
from parareg.analysis.points import transform, within
from parareg.errors import InputError
from parareg.io.geometry import Geometry, picture_matrix
from parareg.io.images.placing import millimetres_of
from parareg.prepare.notes import Notes
from parareg.results.links import Step, bridge, linked
from parareg.settings.tuning import chains as tuning
from parareg.spectral.ranks import Array

_ORDER = "each step's moving space must be the next one's fixed space, so check their order"


def check_order(chain: list[Step], notes: Notes) -> None:
    """Refuse neighbours that are of different spaces, and warn of those that seem to be."""
    for one, other in pairwise(chain):
        left, right = one.moving, other.fixed
        if left and right and not _overlap(left, right, bridge(left, right)):
            raise InputError(f"{one.name} and {other.name} do not meet: {_ORDER}")
        shared = (set(one.images) & set(other.images)) - {None}
        if shared and one.images[1] != other.images[0]:
            notes.warn(
                f"{one.name} and {other.name} share an image, but not where they meet: "
                f"{_ORDER}, or use --invert"
            )


def end_grids(
    chain: list[Step], fixed: Geometry | None, moving: Geometry | None, notes: Notes
) -> tuple[Geometry, Geometry]:
    """The chain's two grids. An end that has none borrows the nearest, if that fits."""
    known = [grid for step in chain for grid in (step.fixed, step.moving)]
    known = [fixed or known[0], *known[1:-1], moving or known[-1]]
    found = [grid for grid in known if grid]
    if not found:
        raise InputError("no step has a grid of its own; give images with --fixed and --moving")
    for side, own, step in (("fixed", known[0], chain[0]), ("moving", known[-1], chain[-1])):
        if own is None:
            problem, remedy = f"{step.name} has no {side} grid", f"give an image with --{side}"
            if not _overlap(found[0], found[-1], linear_of(linked(chain, found[0], found[-1]))):
                raise InputError(f"{problem}, and no other step's lies there; {remedy}")
            notes.warn(f"{problem}, so the nearest in the chain is taken; to choose, {remedy}")
    return _in_one_unit(found[0], found[-1])


def _in_one_unit(fixed: Geometry, moving: Geometry) -> tuple[Geometry, Geometry]:
    """Each run counts in the pixels of its own fixed picture, which would scale the Jacobian."""
    grids = fixed, moving
    sizes = list(filter(None, map(millimetres_of, grids)))
    in_pixels = all(
        grid.kind == "picture" and set(grid.as_exported.spacing) == {1} for grid in grids
    )
    if len(sizes) < 2 or not in_pixels or fixed.full or moving.full:
        return grids
    first, last = (
        replace(grid, matrix=picture_matrix(np.divide(own, sizes[0][-1])), in_pixels=True)
        for grid, own in zip(grids, sizes, strict=True)
    )
    return first, last


def _overlap(one: Geometry, other: Geometry, matrix: Array) -> bool:
    """Whether a fair share of either grid lies in the other, under `matrix`."""
    to_other = inv(other.matrix) @ matrix @ one.matrix
    shares = (np.indices((8,) * one.ndim) + 0.5).reshape(one.ndim, -1) / 8
    return any(
        within(b.shape, transform(m, shares * np.c_[list(a.shape)] - 0.5)).mean()
        > tuning.LEAST_SHARED_VIEW
        for a, b, m in ((one, other, to_other), (other, one, inv(to_other)))
    )
