"""Pointwise algebra on (d, d, ...) fields of small matrices, far faster than LAPACK's loops."""

import numpy as np

from parareg.spectral.ranks import Array


def determinant(matrix: Array) -> Array:
    """The determinant at each point."""
    return np.asarray(sum(matrix[0, j] * _cofactor(matrix, 0, j) for j in range(len(matrix))))


def inverse(matrix: Array) -> Array:
    """The inverse at each point; not finite where there is none."""
    adjugate = np.empty_like(matrix)
    for i, j in np.ndindex(matrix.shape[:2]):
        adjugate[j, i] = _cofactor(matrix, i, j)
    with np.errstate(divide="ignore", invalid="ignore"):
        adjugate /= np.einsum("j...,j...->...", matrix[0], adjugate[:, 0])
    return adjugate


def add_identity(matrix: Array, scale: float = 1.0) -> Array:
    """Add `scale` to the diagonal in place, and return the field."""
    for i in range(len(matrix)):
        matrix[i, i] += scale
    return matrix


def _cofactor(m: Array, i: int, j: int) -> Array:
    if len(m) == 2:
        return np.asarray(m[1 - i, 1 - j] if i == j else -m[1 - i, 1 - j])
    a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
    return np.asarray(m[a, c] * m[b, d] - m[a, d] * m[b, c])
