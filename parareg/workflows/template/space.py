"""Where a template lies: the mean affine transform, and its grid. Nothing here communicates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parareg.io.geometry import Geometry, nearest_orthogonal
from parareg.settings.tuning import batches as tuning
from parareg.spectral.ranks import Array


def mean_affine(affines: Array, centre: Array) -> Array:
    """The mean of (n, d + 1, d + 1) linear maps, about a point of their common fixed space.

    Rotations and stretches are averaged apart, since the mean of two rotation matrices shrinks.
    """
    parts = affines[:, :-1, :-1]
    squares, axes = np.linalg.eigh(parts.mT @ parts)
    logarithm = (axes * np.log(squares)[:, None] / 2 @ axes.mT).mean(axis=0)
    rates, directions = np.linalg.eigh(logarithm)
    mean = np.eye(len(affines[0]))
    rotation = _mean_rotation(np.array(list(map(nearest_orthogonal, parts))))
    mean[:-1, :-1] = rotation @ (directions * np.exp(rates) @ directions.T)
    mean[:-1, -1] = (parts @ centre + affines[:, :-1, -1]).mean(axis=0) - mean[:-1, :-1] @ centre
    return mean


def grid_around(boxes: Sequence[Array], like: Geometry, *, cut_off: bool) -> tuple[Geometry, Array]:
    """A grid with `like`'s cells that holds sets of world points, and the shift that it needs.

    A grid with no place of its own cannot go to the points, so they are shifted onto it. Of
    subjects that are `cut_off`, it holds what most of them show.
    """
    to_index = np.linalg.inv(like.matrix)
    indices = np.array([to_index[:-1, :-1] @ box + to_index[:-1, -1:] for box in boxes])
    lows, highs = indices.min(axis=2), indices.max(axis=2)
    low, high = np.median(lows, axis=0), np.median(highs, axis=0)
    if not cut_off:
        margin = (
            tuning.TEMPLATE_MARGIN * ((high - low) * like.spacing).max() / np.array(like.spacing)
        )
        low, high = lows.min(axis=0) - margin, highs.max(axis=0) + margin
    first = np.rint(low)
    shape = tuple(np.maximum(np.rint(high) - first + 1, 2).astype(int).tolist())
    shift, grid = np.eye(like.ndim + 1), replace(like, shape=shape, header=None, full=None)
    shift[:-1, -1] = like.matrix[:-1, :-1] @ first
    if like.is_placed:
        return replace(grid, matrix=shift @ like.matrix), np.eye(like.ndim + 1)
    return grid, np.linalg.inv(shift)


def _mean_rotation(rotations: Array) -> Array:
    """Of those with the commoner handedness; the most central one, if they point all ways."""
    is_proper = np.linalg.det(rotations) > 0
    rotations = rotations[is_proper if is_proper.mean() >= 0.5 else ~is_proper]
    mean = rotations.mean(axis=0)
    nearest = nearest_orthogonal(mean)
    is_clear = np.linalg.svd(mean, compute_uv=False)[-1] > tuning.CLEAR_MEAN_ROTATION
    if is_clear and np.linalg.det(nearest @ rotations[0]) > 0:
        return nearest
    return np.asarray(rotations[(rotations * mean).sum(axis=(1, 2)).round(6).argmax()])
