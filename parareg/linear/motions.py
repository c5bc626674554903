"""Linear motions, as homogeneous matrices or stacks of them."""

from itertools import combinations, permutations, product
from math import pi

import numpy as np

from parareg.io.geometry import nearest_orthogonal
from parareg.spectral.ranks import Array


def generators(ndim: int, model: str) -> Array:
    """A basis of the infinitesimal rigid, similar or affine motions; the shifts come first."""
    unit = np.eye((ndim + 1) ** 2).reshape((ndim + 1,) * 4)
    shifts = [unit[i, ndim] for i in range(ndim)]
    if model == "affine":
        return np.array(shifts + [unit[i, j] for i, j in np.ndindex(ndim, ndim)])
    turns = [unit[j, i] - unit[i, j] for i, j in combinations(range(ndim), 2)]
    growth = [sum(unit[i, i] for i in range(ndim))] if model == "similar" else []
    return np.array(shifts + turns + growth)


def exponential(matrix: Array) -> Array:
    """The matrix exponential of a modest motion. SciPy's takes longer to import than we to run."""
    term = result = np.eye(matrix.shape[-1])
    for order in range(1, 9):
        term = term @ matrix / (16 * order)
        result = result + term
    return np.linalg.matrix_power(result, 16)


def scale_of(poses: Array) -> Array:
    """By how much each pose lengthens, in the geometric mean over the directions."""
    return np.asarray(np.abs(np.linalg.det(poses)) ** (1 / (poses.shape[-1] - 1)))


def reflects(poses: Array) -> Array:
    """Whether each pose turns left hands into right ones."""
    return np.asarray(np.linalg.det(poses) < 0)


def degrees_between(first: Array, second: Array) -> float:
    """The angle of the turn from one pose to another of the same hand."""
    turn = nearest_orthogonal((np.linalg.inv(first) @ second)[:-1, :-1])
    return float(np.degrees(np.arccos(np.clip((turn.trace() - len(turn) + 2) / 2, -1, 1))))


def carrying(parts: Array, source: Array, target: Array) -> Array:
    """The poses with these (..., d, d) linear `parts` that take `source` to `target`."""
    ndim = parts.shape[-1]
    poses = np.zeros((*parts.shape[:-2], ndim + 1, ndim + 1))
    poses[..., :-1, :-1], poses[..., -1, -1] = parts, 1
    poses[..., :-1, -1] = target - parts @ source
    return poses


def axis_swaps(ndim: int) -> Array:
    """Every turn and reflection that takes axes to axes. The identity comes first."""
    orders, signs = permutations(range(ndim)), list(product((1, -1), repeat=ndim))
    return np.array([np.eye(ndim)[list(order)] * sign for order in orders for sign in signs])


def even_turns(ndim: int, count: int) -> Array:
    """Turns spread evenly over all that there are; in 3D, along Alexa's super-Fibonacci spiral."""
    if ndim == 2:
        angles = 2 * pi * np.arange(count) / count
        return exponential(angles[:, None, None] * np.array([[0, -1], [1, 0]]))
    steps = np.arange(count) + 0.5
    inner = np.sqrt(steps / count) * np.exp(2j * pi * steps / np.sqrt(2))
    outer = np.sqrt(1 - steps / count) * np.exp(2j * pi * steps / 1.533751168755204)
    cross = np.cross(np.eye(3), np.stack([inner.real, inner.imag, outer.real], -1)[:, None])
    return np.asarray(np.eye(3) + 2 * outer.imag[:, None, None] * cross + 2 * cross @ cross)


def with_reflections(turns: Array) -> Array:
    """The turns, and then each after a reflection."""
    return np.concatenate([turns, turns * [-1, *[1] * (turns.shape[-1] - 1)]])
