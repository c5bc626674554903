"""How far a map has strained its surroundings, in the measures that a next stage adds to."""

from itertools import combinations
from math import sqrt

import numpy as np

from parareg.analysis import matrices
from parareg.analysis.jacobian import differences
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array

_LEAST_VOLUME = 1e-2  # stands for a fold, which has no logarithm
_MOST_TANH = 0.9999


def logarithmic_strain(grid: Grid, displacement: Array) -> tuple[Array, Array]:
    """Hencky's strain ½ log(∇Yᵀ∇Y), in the rows of `Rates.strain`, and log det ∇Y. Collective.

    `displacement` is in cells. Its derivatives are central differences, by which folds are judged.
    """
    ndim, spacing = grid.ndim, np.array(grid.spacing)
    pairs = list(combinations(range(ndim), 2))
    strain, volume = grid.empty(ndim + len(pairs)), grid.empty()
    aspect = (spacing[:, None] / spacing).astype(grid.dtype).reshape(ndim, ndim, *(1,) * ndim)
    for rows, slopes in differences(Field(grid.layout, displacement)):
        gradient = matrices.add_identity(slopes * aspect)
        volume[rows] = np.log(np.maximum(matrices.determinant(gradient), _LEAST_VOLUME))
        tanh = matrices.add_identity(np.einsum("ki...,kj...->ij...", gradient, gradient))
        tanh = matrices.add_identity(-2 * matrices.inverse(tanh))
        # artanh, by its series, with a last term that makes it exact at the largest eigenvalue.
        square = np.einsum("ik...,kj...->ij...", tanh, tanh)
        fourth = np.einsum("ik...,kj...->ij...", square, square)
        top = np.einsum("ij...,ij...->...", fourth, square) / (np.trace(fourth) + 1e-12)
        top = np.clip(top, 0.05, _MOST_TANH**2)
        fourth *= (np.arctanh(np.sqrt(top)) / np.sqrt(top) - 1 - top / 3) / (top * top)
        square = square / 3 + fourth
        matrices.add_identity(square)
        for row, (i, j) in zip(
            strain, [*zip(range(ndim), range(ndim), strict=True), *pairs], strict=True
        ):
            row[rows] = np.einsum("k...,k...->...", tanh[i], square[j]) * (1 if i == j else sqrt(2))
    return strain, volume
