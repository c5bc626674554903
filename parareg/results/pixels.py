"""Between two pictures, users' fields and transforms count pixels, whatever the voxel sizes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import lattice, tabulate, transform
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.results.pair_map import PairMap
from parareg.settings.rules import LOG_JACOBIANS
from parareg.spectral.ranks import Array

_ON_THE_FIXED_GRID = ("jacobian", *LOG_JACOBIANS, "foreground", "warped")


def as_exported(pair_map: PairMap) -> PairMap:
    """The same map in the world of users' files. The Jacobian stays that of true volumes."""
    fixed, moving = pair_map.fixed, pair_map.moving
    if not (fixed.in_pixels or moving.in_pixels):
        return pair_map

    def placed(name: str) -> Placed:
        own = pair_map.placed(name)
        if name in ("displacement", "inverse_displacement"):
            return _displacement(own, moving if name == "displacement" else fixed)
        return Placed(own.field, fixed.as_exported) if name in _ON_THE_FIXED_GRID else own

    linear = to_exported(moving) @ pair_map.linear @ inv(to_exported(fixed))
    return replace(
        pair_map, fixed=fixed.as_exported, moving=moving.as_exported, linear=linear, placed=placed
    )


def to_exported(geometry: Geometry) -> Array:
    """The matrix from the world in which an image is matched to that of users' files."""
    if not geometry.in_pixels:
        return np.eye(geometry.ndim + 1)
    return np.asarray(geometry.as_exported.matrix @ inv(geometry.matrix))


def in_pixels(
    displacement: Array, cells: Callable[[Array], Array], grid: Geometry, other: Geometry
) -> Array:
    """A displacement from `grid` to `other`. `cells` gives its cells' points under a matrix."""
    ends = transform(to_exported(other), cells(grid.matrix) + displacement)
    return np.asarray(ends - cells(grid.as_exported.matrix))


def _displacement(own: Placed, other: Geometry) -> Placed:
    field, grid = own

    def at(rows: slice) -> Array:
        return in_pixels(
            field.values[:, rows], lambda m: lattice(field.layout, m, rows), grid, other
        )

    return Placed(
        tabulate(field.layout, at, field.values.dtype, field.components), grid.as_exported
    )
