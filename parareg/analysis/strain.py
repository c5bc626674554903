"""How far a map has strained its surroundings, in the measures that a next stage adds to."""

import numpy as np

from parareg.analysis.jacobian import Measure, by_differences
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array

_LEAST_VOLUME = 1e-2  # stands for a fold, which has no logarithm


def logarithmic_strain(grid: Grid, displacement: Array) -> tuple[Array, Array]:
    """Hencky's strain ½ log(∇Yᵀ∇Y), in the rows of `Rates.strain`, and log det ∇Y. Collective.

    `displacement` is in cells. Its derivatives are central differences, by which folds are judged.
    """
    ndim, spacing = grid.ndim, np.array(grid.spacing)
    strain, volume = grid.empty(ndim * (ndim + 1) // 2), grid.empty()
    to_units, to_cells = np.diag(spacing), np.diag(1 / spacing)
    field = Field(grid.layout, displacement)
    for rows, found in by_differences(field, Measure.STRAIN, to_units, to_cells):
        volume[rows], strain[:, rows] = np.log(np.maximum(found[0], _LEAST_VOLUME)), found[1:]
    return strain, volume
