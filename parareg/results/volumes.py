"""The volumes of labelled regions on both sides of a map. Everything here is collective."""

from collections.abc import Mapping as Dictionary
from typing import Any

import numpy as np
from numpy.linalg import det, inv

from parareg.analysis.matrices import determinant
from parareg.analysis.overlap import label_counts
from parareg.analysis.points import lattice, transform, within
from parareg.io import units
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.results.pair_map import PairMap
from parareg.spectral.ranks import reduce


def regional_volumes(
    pair_map: PairMap, labels: Placed, summary: Dictionary[str, Any], *, inverse: bool
) -> list[dict[str, Any]]:
    """A row for each label of the fixed side, or with `inverse` of the moving side.

    The other side's volume is the integral of the Jacobian over the region, so no label is
    resampled, and a change of less than a voxel counts.
    """
    (field, grid), mapping = labels, pair_map.mapping(inverse=inverse)
    names = sorted(label_counts(field))
    known, linear = np.array(names, field.values.dtype), float(det(mapping.linear))
    gradient, move = mapping.gradient(), mapping.point_map()
    home, other = mapping.geometry, pair_map.fixed if inverse else pair_map.moving
    sums = np.zeros((5, len(names)))
    for rows in field.layout.row_chunks():
        labelled = field.values[rows] != 0
        points = lattice(field.layout, grid.matrix, rows)[:, labelled]
        change = determinant(gradient(points)) / linear
        seen = within(home.shape, transform(inv(home.matrix), points))
        seen &= within(other.shape, transform(inv(other.matrix), move(points)))
        places, folded = np.searchsorted(known, field.values[rows][labelled]), ~(change > 0)
        measures = None, change, np.log(np.where(folded, 1, change)), folded, ~seen
        sums += [np.bincount(places, each, len(names)) for each in measures]
    length, unit = _unit_of(pair_map, summary)
    cell = abs(float(det(grid.matrix))) * length**grid.ndim
    # The ratios are always the moving side's over the fixed side's, like the Jacobian.
    way, found = -1 if inverse else 1, []
    for name, (count, change, logs, folds, unseen) in zip(
        names, reduce(pair_map.comm, sums).T.tolist(), strict=True
    ):
        fixed, moving = (cell * count, cell * change * abs(linear))[::way]
        ratio = moving / fixed if fixed else None
        found.append(
            {
                "label": name,
                "fixed_volume": fixed,
                "moving_volume": moving,
                "unit": f"{unit}^{grid.ndim}",
                "ratio": ratio,
                "deformable_ratio": ratio and ratio / abs(linear) ** way,
                "mean_log_jacobian": None
                if folds
                else way * float(logs / count + np.log(abs(linear))),
                "voxels": int(count),
                "folds": int(folds),
                "outside": unseen / count,
            }
        )
    return found


def _unit_of(pair_map: PairMap, summary: Dictionary[str, Any]) -> tuple[float, str]:
    """The length of a step in the result's world, and its unit."""
    grids: tuple[Geometry, Geometry] = pair_map.fixed, pair_map.moving
    if any(grid.is_placed for grid in grids) or summary["inputs"].get("spacing") is not None:
        return 1.0, "mm"
    # Two pictures count widths of the fixed one's pixel, which either file may state.
    for grid in grids:
        if grid.calibration:
            size = grid.calibration.sizes[-1] / grid.spacing[-1]
            return size, units.symbol(grid.calibration.unit) or "unit"
    return 1.0, "pixel"
