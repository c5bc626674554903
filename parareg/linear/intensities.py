"""The local correlation of two images' intensities under an affine transform.

Orientations are a sharp function of the intensities. So where a deformation remains, their
agreement has many peaks a cell or two apart. This measure has one smooth peak there. It is the mean
of r², for r = (|cov| + ε) / √((var + ε)(var′ + ε)) in a Gaussian window. Nothing here communicates.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.linear.downsampled import Downsampled, blurred
from parareg.linear.motions import scale_of
from parareg.linear.similarity import Similarity
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array

_ROUNDING = 0.15 * tuning.VARIANCE_FLOOR  # of the kink of |cov|


class _Local(NamedTuple):
    """One pair's sums of r² and of its texture, and what their derivatives need."""

    explained: float
    texture: float
    force: Array  # the derivative of `explained` by each cell of the warped image
    stiffness: Array  # the pointwise part of its negative second derivative
    gradient: Array  # of the warped image, along the cells' axes


class Intensities:
    """All pairs on one level, at the scale of a transform near which they will be compared."""

    def __init__(self, similarity: Similarity, level: int, near: Array, basis: Array) -> None:
        self.cell = cell = similarity.cell(level)
        self._pairs = []
        for part, whole, weight in similarity.pairs:
            own, other = part.coarsened(cell), whole.coarsened(cell * float(scale_of(near)))
            motions = _motions(own, similarity.frame, basis)
            self._pairs.append((own, other, weight, own.points(), motions))
        self._last: list[tuple[float, Array, _Local]] = []

    def slopes(self, affines: Array) -> tuple[Array, Array]:
        """The mean r² and the slopes of its logarithm, for a stack of one transform."""
        self._last = [
            (weight, motions, _compared(own, *other.at(transform(affines[0], points))))
            for own, other, weight, points, motions in self._pairs
        ]
        slope = sum(w * _along(m, each.gradient) @ each.force.ravel() for w, m, each in self._last)
        texture = sum(w * each.texture for w, _, each in self._last) + 1e-9
        return np.array([self._explained / texture]), np.array([slope / self._explained], float)

    def curvatures(self) -> Array:
        """The Gauss-Newton curvature where the slopes were last taken."""
        total = 0.0
        for weight, motions, each in self._last:
            mean = blurred(each.gradient, each.force.shape, tuning.WINDOW)
            changes = _along(motions, each.gradient - mean)
            total += weight * (changes * each.stiffness.ravel()) @ changes.T
        return np.array([total / self._explained], float)

    @property
    def _explained(self) -> float:
        return sum(weight * each.explained for weight, _, each in self._last) + 1e-9


def _compared(image: Downsampled, other: Array, weight: Array) -> _Local:
    own, weight, floor = image.values, weight * image.weight, tuning.VARIANCE_FLOOR
    products = np.array([np.ones_like(own), own, other, own * own, other * other, own * other], "f")
    sums = blurred(products * weight, own.shape, tuning.WINDOW)
    cover = np.maximum(sums[0], 1e-3)
    own_mean, mean, own_square, square, product = sums[1:] / cover
    own_variance, variance = (
        np.maximum(each, 0) for each in (own_square - own_mean**2, square - mean**2)
    )
    covariance = product - own_mean * mean
    size = np.sqrt(covariance**2 + _ROUNDING**2)
    numerator = size + (floor - _ROUNDING)
    squared = weight * numerator**2 / ((own_variance + floor) * (variance + floor))
    by_covariance = 2 * squared / (numerator * cover) * covariance / size
    by_variance = 2 * squared / ((variance + floor) * cover)
    by_variance *= variance / np.sqrt(variance**2 + _ROUNDING**2)
    slopes = np.array([by_covariance, by_variance, by_covariance * own_mean - by_variance * mean])
    slopes = weight * blurred(slopes, own.shape, tuning.WINDOW)
    texture = own_variance / (own_variance + floor)
    gradient = [np.gradient(other, axis=i) if n > 1 else 0 * other for i, n in enumerate(own.shape)]
    return _Local(
        float(np.vdot(squared, texture)),
        float(np.vdot(weight, texture)),
        slopes[0] * own - slopes[1] * other - slopes[2],
        slopes[1],
        np.array(gradient, "f"),
    )


def _motions(image: Downsampled, frame: Array, basis: Array) -> Array:
    """The (motion, axis, cell) velocities of an image's cells, for some motions in a frame."""
    to_cells, shape = inv(image.matrix) @ frame, image.values.shape
    cells = np.r_[
        np.indices(shape, "f").reshape(len(shape), -1), np.ones((1, image.values.size), "f")
    ]
    return np.asarray((to_cells @ basis @ inv(to_cells))[:, :-1].astype("f") @ cells)


def _along(motions: Array, gradient: Array) -> Array:
    return np.asarray(np.einsum("kin,in->kn", motions, gradient.reshape(len(gradient), -1)))
