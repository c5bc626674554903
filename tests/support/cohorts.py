"""Tiny series and cohorts whose true maps are shifts."""

from functools import cache

import numpy as np
from scipy import ndimage

FEW_STEPS = {"levels": 1, "max_iterations": 4, "no_report": True}
SHAPE = (40, 36)


@cache
def _body(shape, seed):
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    radius = sum((3.2 * (i / n - 0.5)) ** 2 for i, n in zip(np.indices(shape), shape, strict=True))
    return ndimage.gaussian_filter(1.0 * (radius < 1), 1) * (0.6 + 0.15 * texture / texture.std())


def shifted(shift, shape=SHAPE, seed=0):
    """A textured ball whose content has moved by `shift` voxels."""
    return ndimage.shift(_body(shape, seed), shift, order=3).clip(0).astype("f")


def middle_shift(result):
    """The mean displacement over the middle third of the fixed grid."""
    middle = [slice(size // 3, 2 * size // 3) for size in result.fixed.shape]
    return result.displacement[:, *middle].reshape(len(middle), -1).mean(axis=1)


def correlation(one, other):
    return np.corrcoef(np.ravel(one), np.ravel(other))[0, 1]
