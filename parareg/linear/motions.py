"""Affine transforms, as homogeneous matrices or stacks of them."""

from itertools import combinations, permutations, product
from math import pi

import numpy as np

from parareg.spectral.ranks import Array


def generators(ndim: int, model: str) -> Array:
    """An orthonormal basis of the infinitesimal rigid, similar or affine motions."""
    unit = np.eye((ndim + 1) ** 2).reshape((ndim + 1,) * 4)
    shifts = [unit[i, ndim] for i in range(ndim)]
    if model == "affine":
        return np.array(shifts + [unit[i, j] for i, j in np.ndindex(ndim, ndim)])
    rotations = [(unit[j, i] - unit[i, j]) / 2**0.5 for i, j in combinations(range(ndim), 2)]
    growth = [sum(unit[i, i] for i in range(ndim)) / ndim**0.5] if model == "similar" else []
    return np.array(shifts + rotations + growth)


def exponential(matrix: Array) -> Array:
    """The matrix exponential of a modest motion. SciPy's takes longer to import than we to run."""
    term = result = np.eye(matrix.shape[-1])
    for order in range(1, 9):
        term = term @ matrix / (16 * order)
        result = result + term
    return np.linalg.matrix_power(result, 16)


def scale_of(affines: Array) -> Array:
    """By how much each transform lengthens, in the geometric mean over the directions."""
    return np.asarray(np.abs(np.linalg.det(affines)) ** (1 / (affines.shape[-1] - 1)))


def reflects(affines: Array) -> Array:
    """Whether each transform changes the handedness."""
    return np.asarray(np.linalg.det(affines) < 0)


def polar(affines: Array) -> tuple[Array, Array]:
    """The rotation or reflection R and the logarithm of the stretch U in each linear part R U."""
    left, stretches, right = np.linalg.svd(affines[..., :-1, :-1])
    return left @ right, right.mT * np.log(stretches)[..., None, :] @ right


def angle_of(rotations: Array) -> Array:
    """In radians."""
    others, trace = rotations.shape[-1] - 2, rotations.trace(0, -2, -1)
    return np.asarray(np.arccos(np.clip((trace - others) / 2, -1, 1)))


def degrees_between(first: Array, second: Array) -> float:
    """The angle of the rotation from one transform to another of the same handedness."""
    return float(np.degrees(angle_of(polar(np.linalg.inv(first) @ second)[0])))


def taking(parts: Array, source: Array, target: Array) -> Array:
    """The transforms with these (..., d, d) linear `parts` that take `source` to `target`."""
    ndim = parts.shape[-1]
    affines = np.zeros((*parts.shape[:-2], ndim + 1, ndim + 1))
    affines[..., :-1, :-1], affines[..., -1, -1] = parts, 1
    affines[..., :-1, -1] = target - parts @ source
    return affines


def axis_swaps(ndim: int) -> Array:
    """Every rotation and reflection that takes axes to axes. The identity comes first."""
    orders, signs = permutations(range(ndim)), list(product((1, -1), repeat=ndim))
    return np.array([np.eye(ndim)[list(order)] * sign for order in orders for sign in signs])


def rotations_within(ndim: int, angle: float, step: float) -> Array:
    """A lattice of rotations, `step` apart, of up to `angle`; both are in radians."""
    basis = generators(ndim, "rigid")[ndim:, :-1, :-1] * 2**0.5
    reach = int(angle / step + 0.5)
    vectors = (np.indices((2 * reach + 1,) * len(basis)).reshape(len(basis), -1).T - reach) * step
    vectors = vectors[np.linalg.norm(vectors, axis=1) <= angle + step / 2]
    return exponential(np.tensordot(vectors, basis, 1))


def all_rotations(ndim: int, step: float) -> Array:
    """Rotations about `step` apart, and the same after a reflection.

    In 3D they lie along the super-Fibonacci spiral (Alexa, 2022).
    """
    if ndim == 2:
        angles = np.linspace(-pi, pi, 4 * int(pi / 2 / step + 1), endpoint=False)
        proper = exponential(angles[:, None, None] * np.array([[0, -1], [1, 0]]))
    else:
        count = round(8 * pi**2 / step**3)  # This is the volume of the group of rotations.
        steps = np.arange(count) + 0.5
        inner = np.sqrt(steps / count) * np.exp(2j * pi * steps / np.sqrt(2))
        outer = np.sqrt(1 - steps / count) * np.exp(2j * pi * steps / 1.533751168755204)
        cross = np.cross(np.eye(3), np.stack([inner.real, inner.imag, outer.real], -1)[:, None])
        proper = np.eye(3) + 2 * outer.imag[:, None, None] * cross + 2 * cross @ cross
    return np.concatenate([proper, proper * [-1, *[1] * (ndim - 1)]])
