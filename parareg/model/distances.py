"""Image distances: squared differences and local correlation. Every call is collective."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array

# Windows with less weight than this fade out. Dividing by it would leave only round-off.
_LEAST_COVERAGE = 3e-3


class Match(Protocol):
    """A distance at one warped image, with its derivatives in the L² inner product."""

    value: float

    def derivative(self) -> Array:
        """The first derivative."""

    def curvature(self, change: Array, *, exact: bool = False) -> Array:
        """The second derivative's Gauss-Newton part, or all of it, times a change of the image."""

    def stiffness(self) -> Array | float:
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

    def stiffness(self) -> Array | float:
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
        self.grid, self.fixed, self.floor = grid, fixed, floor
        self.weight = 1.0 if weight is None else weight
        self._smooth = partial(grid.lines.smooth, sigmas=sigmas)
        self._gain = None
        if weight is not None:
            coverage = self._smooth(weight)
            self._gain = coverage / (coverage**2 + _LEAST_COVERAGE**2)
        self.fixed_mean = self.window(fixed)
        self.fixed_variance = self.window(fixed * fixed) - self.fixed_mean**2 + floor

    def window(self, values: Array) -> Array:
        """The local mean."""
        if self._gain is None:
            return self._smooth(values)
        return np.asarray(self._gain * self._smooth(self.weight * values))

    def spread(self, values: Array) -> Array:
        """The transpose of `window`."""
        if self._gain is None:
            return self._smooth(values)
        return self.weight * self._smooth(self._gain * values)

    def __call__(self, image: Array) -> Match:
        """Evaluate at `image`."""
        return _CorrelationMatch(self, image)


class _CorrelationMatch:
    def __init__(self, distance: LocalCorrelation, image: Array) -> None:
        self._distance, self._image = distance, image
        window, floor = distance.window, distance.floor
        self._mean = mean = window(image)
        self._variance = window(image * image) - mean * mean + floor
        self._scale = 1 / np.sqrt(self._variance * distance.fixed_variance)
        covariance = window(image * distance.fixed) - mean * distance.fixed_mean + floor
        self._correlation = covariance * self._scale
        self.value = distance.grid.integral(distance.weight * (1 - self._correlation))

    def derivative(self) -> Array:
        distance, spread = self._distance, self._distance.spread
        by_covariance = distance.weight * self._scale
        by_variance = distance.weight * self._correlation / self._variance
        derivative = spread(by_covariance * distance.fixed_mean - by_variance * self._mean)
        derivative += self._image * spread(by_variance)
        derivative -= distance.fixed * spread(by_covariance)
        return derivative

    def curvature(self, change: Array, *, exact: bool = False) -> Array:
        return self._exact_curvature(change) if exact else self._gauss_newton_curvature(change)

    def _exact_curvature(self, change: Array) -> Array:
        distance, image = self._distance, self._image
        window, spread = distance.window, distance.spread
        mean = window(change)
        growth = (window(image * change) - self._mean * mean) / self._variance  # of ½ log(B + ε)
        covariance = window(change * distance.fixed) - mean * distance.fixed_mean
        weight = distance.weight / self._variance
        by_variance = weight * self._correlation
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

    def stiffness(self) -> Array:
        return self._smooth_weight

    @cached_property
    def _smooth_weight(self) -> Array:
        return self._distance.spread(self._distance.weight / self._variance)
