"""The match of two images on one grid: the mean squared correlation of small patches.

It is the same in any contrast, and no stage optimises it, so it compares the maps of any options.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parareg.linear.downsampled import Downsampled
from parareg.spectral.ranks import Array

# These define the summary's `match`, and so must stay as they are.
_SIDE = {2: 8, 3: 5}  # cells along a patch
_VARIANCE_FLOOR = 2e-4  # A patch that varies less shows only noise.
_FLAT = 0.05  # Patches with less than this share of the richest one's detail are left out.
_LEAST_SEEN = 0.02  # A smaller overlap is rated as if the rest of this share did not match.


class Match(NamedTuple):
    """Shares of the fixed image's detail that the other explains, where it has a view."""

    agreeing: float  # bright for bright
    opposed: float  # dark for bright

    @property
    def total(self) -> float:
        """From 0 to 1."""
        return min(self.agreeing + self.opposed, 1.0)


def match(fixed: Downsampled, values: Array, weight: Array) -> Match:
    """With another image's values and weights at the fixed one's cells."""
    sides = np.minimum(fixed.values.shape, _SIDE[fixed.ndim])
    corners = np.ix_(*map(_corners, fixed.values.shape, sides))
    own, own_weight, other, weight = (
        sliding_window_view(each, sides.tolist())[corners].reshape(-1, sides.prod())
        for each in (fixed.values, fixed.weight, values, weight)
    )
    variance = _covariance(own, own, own_weight)
    detail = (own_weight.mean(axis=1) * variance / (variance + _VARIANCE_FLOOR)) ** 2
    kept = detail >= _FLAT * detail.max()
    own, other, weight = own[kept], other[kept], (weight * own_weight)[kept]
    first, second = (_covariance(each, each, weight) + _VARIANCE_FLOOR for each in (own, other))
    covariance, share = _covariance(own, other, weight), weight.mean(axis=1) ** 2
    seen = max(share @ (1 - _VARIANCE_FLOOR / first) ** 2, _LEAST_SEEN * detail[kept].sum(), 1e-12)
    squares = share * covariance**2 / (first * second) / seen
    return Match(float(squares[covariance >= 0].sum()), float(squares[covariance < 0].sum()))


def _covariance(first: Array, second: Array, weight: Array) -> Array:
    weight = weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-6)
    first, second = (e - (e * weight).sum(axis=1, keepdims=True) for e in (first, second))
    return np.asarray((weight * first * second).sum(axis=1))


def _corners(size: int, side: int) -> Array:
    """The first cells of patches that cover an axis evenly, and the same from either end."""
    last = size - side
    count = -(-last // side) + 1
    count += count % 2 * (last % 2)
    half = np.rint(np.linspace(0, last, count)[: (count + 1) // 2]).astype(int)
    return np.array(sorted({*half, *(last - half)}))
