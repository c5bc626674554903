"""Image distances: squared differences and local correlation. Every call is collective."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from parareg.model import _fused
from parareg.spectral.grid import Grid
from parareg.spectral.pointwise import add_product
from parareg.spectral.ranks import Array

# Windows with less weight than this fade out. Dividing by it would leave only round-off.
_LEAST_COVERAGE = 3e-3
_ROUNDING = 0.15  # δ/ε. A larger one weakens faint edges, and a smaller one leaves a kink.


class Match(Protocol):
    """A distance at one warped image, with its derivatives in the L² inner product."""

    value: float

    def derivative(self) -> Array:
        """The first derivative."""

    def curvature(self, change: Array, *, exact: bool = False) -> Array:
        """The second derivative's Gauss-Newton part, or all of it, times a change of the image."""

    def diagonal(self) -> Array | float:
        """A pointwise stand-in for `curvature`, for preconditioners."""


class Distance(Protocol):
    """How far an image is from the fixed one, where a weight says that it counts."""

    def __call__(self, image: Array) -> Match:
        """Evaluate at `image`."""


class SquaredDifferences:
    """½ ∫ w (m − f)²."""

    def __init__(self, grid: Grid, fixed: Array, weight: Array | None = None) -> None:
        self.grid, self.fixed = grid, fixed
        self.weight = 1.0 if weight is None else weight

    def __call__(self, image: Array) -> Match:
        """Evaluate at `image`."""
        return _SquaredMatch(self, image)


class _SquaredMatch:
    def __init__(self, distance: SquaredDifferences, image: Array) -> None:
        self._weight = distance.weight
        self._residual = image - distance.fixed
        self.value = distance.grid.inner(self._residual, self.derivative()) / 2

    def derivative(self) -> Array:
        return self.curvature(self._residual)

    def curvature(self, change: Array, *, exact: bool = False) -> Array:
        return self._weight * change

    def diagonal(self) -> Array | float:
        return self._weight


class LocalCorrelation:
    """∫ w (1 − (A + ε) / √((B + ε)(C + ε))), over a Gaussian window of `sigmas` cells.

    A is the local covariance, B the local variance of the image, and C that of the fixed image.
    The window is weighted by w too, so that what does not count cannot reach in.
    """

    def __init__(
        self,
        grid: Grid,
        fixed: Array,
        sigmas: Sequence[float],
        floor: float,
        weight: Array | None = None,
    ) -> None:
        self.grid, self.fixed, self.floor = grid, np.ascontiguousarray(fixed, grid.dtype), floor
        self.counts = None if weight is None else np.ascontiguousarray(weight, grid.dtype)
        self.weight = 1.0 if weight is None else weight
        self.smooth = partial(grid.lines.smooth, sigmas=sigmas)
        self.gain = None
        if weight is not None:
            coverage = self.smooth(weight)
            self.gain = coverage / (coverage**2 + _LEAST_COVERAGE**2)
        self.fixed_mean = self.window(fixed)
        self.fixed_variance = self.window(fixed * fixed) - self.fixed_mean**2 + floor
        self.fixed_moments = self.fixed_mean, self.fixed_variance

    @property
    def textured_volume(self) -> float:
        """The volume in which the fixed image varies by more than the floor. Collective."""
        return self.grid.integral(self.texture)

    @property
    def texture(self) -> Array:
        """How far the fixed image counts and varies by more than the floor, from 0 to 1."""
        return np.asarray(self.weight * (1 - self.floor / self.fixed_variance))

    def mismatch(self, image: Array) -> Array:
        """The integrand at each cell, which is w (1 − LNCC)."""
        return self._match(image).mismatch()

    def window(self, values: Array) -> Array:
        """The local mean."""
        return _times(self.smooth(values, weight=self.counts), self.gain)

    def spread(self, values: Array) -> Array:
        """The transpose of `window`."""
        return _times(self.smooth(values, weight=self.gain), self.counts)

    def __call__(self, image: Array) -> Match:
        """Evaluate at `image`."""
        match = self._match(image)
        match.value = self.grid.integral(match.mismatch())
        return match

    def _match(self, image: Array) -> "_CorrelationMatch":
        return _CorrelationMatch(self, image)


class _CorrelationMatch:
    value: float

    def __init__(self, distance: LocalCorrelation, image: Array) -> None:
        image = np.ascontiguousarray(image, distance.grid.dtype)
        self._distance, self._image = distance, image
        smooth, counts = distance.smooth, distance.counts
        counted = image if counts is None else image * counts
        self._moments = [smooth(counted, weight=other) for other in (None, image, distance.fixed)]
        self._mean = self._moments[0]

    @property
    def _variance(self) -> Array:
        """B + ε."""
        return self._moments[1]

    def mismatch(self) -> Array:
        """At each cell. Call it once: the windowed sums become the moments that `_slopes` takes."""
        distance, mismatch = self._distance, self._distance.grid.empty()
        given = distance.gain, distance.counts, distance.fixed_moments, distance.floor
        _fused.correlate(self._moments, mismatch, *given)
        return mismatch

    def _slopes(self) -> Array:
        distance, slopes = self._distance, self._distance.grid.empty(3)
        _fused.correlation_slopes(slopes, self._moments, distance.counts, distance.fixed_moments)
        return slopes

    def derivative(self) -> Array:
        distance, slopes = self._distance, self._slopes()
        spread = partial(distance.smooth, weight=distance.gain)
        derivative = spread(slopes[0])
        add_product(derivative, 1.0, self._image, spread(slopes[1]))
        add_product(derivative, -1.0, distance.fixed, spread(slopes[2]))
        return _times(derivative, distance.counts)

    @cached_property
    def _scale(self) -> Array:
        return np.asarray(1 / np.sqrt(self._variance * self._distance.fixed_variance))

    def curvature(self, change: Array, *, exact: bool = False) -> Array:
        return self._exact_curvature(change) if exact else self._gauss_newton_curvature(change)

    def _exact_curvature(self, change: Array) -> Array:
        distance, image = self._distance, self._image
        window, spread = distance.window, distance.spread
        mean = window(change)
        growth = (window(image * change) - self._mean * mean) / self._variance  # of ½ log(B + ε)
        covariance = window(change * distance.fixed) - mean * distance.fixed_mean
        weight = distance.weight / self._variance
        by_variance = weight * self._moments[2]
        by_covariance_change = -distance.weight * self._scale * growth
        by_variance_change = weight * self._scale * covariance - 3 * by_variance * growth
        product = spread(
            by_covariance_change * distance.fixed_mean
            - by_variance_change * self._mean
            - by_variance * mean
        )
        product += change * spread(by_variance) + image * spread(by_variance_change)
        product -= distance.fixed * spread(by_covariance_change)
        return product

    def _gauss_newton_curvature(self, change: Array) -> Array:
        """The form ∫ w/(B+ε) (var(m̃) − cov(m, m̃)²/(B+ε)): exact where the images match."""
        window, spread, image = self._distance.window, self._distance.spread, self._image
        weight = self._distance.weight / self._variance
        mean = window(change)
        parallel = weight * (window(image * change) - self._mean * mean) / self._variance
        product = spread(parallel * self._mean - weight * mean)
        product += change * self._smooth_weight - image * spread(parallel)
        return product

    def diagonal(self) -> Array:
        return self._smooth_weight

    @cached_property
    def _smooth_weight(self) -> Array:
        return self._distance.spread(self._distance.weight / self._variance)


class UnsignedCorrelation(LocalCorrelation):
    """∫ w (1 − g(A) / √(g(B) g(C))), for g(x) = √(x² + δ²) − δ + ε, which is |x| + ε made smooth.

    An edge matches whichever of its sides is the brighter, so this serves any two contrasts. Like
    the signed correlation, it is 0 and stationary where the images are equal.
    """

    def __init__(
        self,
        grid: Grid,
        fixed: Array,
        sigmas: Sequence[float],
        floor: float,
        weight: Array | None = None,
    ) -> None:
        super().__init__(grid, fixed, sigmas, floor, weight)
        self.floors = floor, (rounding := _ROUNDING * floor)
        size = np.hypot(self.fixed_variance - floor, rounding) + (floor - rounding)
        self.fixed_moments = self.fixed_mean, size

    def _match(self, image: Array) -> _CorrelationMatch:
        return _UnsignedMatch(self, image)


class _UnsignedMatch(_CorrelationMatch):
    """Its Gauss-Newton curvature is that of the signed correlation. It has no exact one."""

    _distance: UnsignedCorrelation

    @property
    def _variance(self) -> Array:
        return np.asarray(self._moments[1] + self._distance.floor)

    def mismatch(self) -> Array:
        distance, mismatch = self._distance, self._distance.grid.empty()
        given = distance.gain, distance.counts, distance.fixed_moments, *distance.floors
        _fused.correlate_unsigned(self._moments, mismatch, *given)
        return mismatch

    def _slopes(self) -> Array:
        distance, slopes = self._distance, self._distance.grid.empty(3)
        given = distance.counts, distance.fixed_moments, *distance.floors
        _fused.unsigned_slopes(slopes, self._moments, *given)
        return slopes


def _times(values: Array, factor: Array | None) -> Array:
    """In place."""
    return values if factor is None else np.multiply(values, factor, out=values)
