"""Image distances: squared differences and local correlation. Every call is collective."""

from collections.abc import Sequence
from copy import copy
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


class SymmetricDistance(Distance, Protocol):
    """One that can also compare two images that both move."""

    def both_ways(self, image: Array, fixed: Array) -> tuple[Match, Match]:
        """Evaluate between these two, with the derivatives by the first and by the second."""


class SquaredDifferences:
    """½ ∫ w (m − f)²."""

    def __init__(self, grid: Grid, fixed: Array, weight: Array | None = None) -> None:
        self.grid, self.fixed = grid, fixed
        self.weight = 1.0 if weight is None else weight

    def __call__(self, image: Array) -> Match:
        """Evaluate at `image`."""
        return _SquaredMatch(self, image - self.fixed)

    def both_ways(self, image: Array, fixed: Array) -> tuple[Match, Match]:
        """Evaluate between two images that both move."""
        return _SquaredMatch(self, image - fixed), _SquaredMatch(self, fixed - image)


class _SquaredMatch:
    def __init__(self, distance: SquaredDifferences, residual: Array) -> None:
        self._weight, self._residual = distance.weight, residual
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
        self.grid, self.floor = grid, floor
        self.counts = None if weight is None else np.ascontiguousarray(weight, grid.dtype)
        self.weight = 1.0 if weight is None else weight
        self.smooth = partial(grid.lines.smooth, sigmas=sigmas)
        self.gain = None
        if weight is not None:
            coverage = self.smooth(weight)
            self.gain = coverage / (coverage**2 + _LEAST_COVERAGE**2)
        fixed = np.ascontiguousarray(fixed, grid.dtype)
        self._aim(fixed, self._sums(fixed, None, fixed))

    def texture(self, image: Array | None = None) -> Array:
        """How far the fixed image, or another, counts and varies by more than the floor."""
        variance = self.fixed_variance
        if image is not None:
            variance = self.window(image * image) - self.window(image) ** 2 + self.floor
        return np.asarray(self.weight * (1 - self.floor / variance))

    def mismatch(self, image: Array) -> Array:
        """The integrand at each cell, which is w (1 − LNCC)."""
        return self._to_fixed(image).mismatch()

    def window(self, values: Array) -> Array:
        """The local mean."""
        return _times(self.smooth(values, weight=self.counts), self.gain)

    def spread(self, values: Array) -> Array:
        """The transpose of `window`."""
        return _times(self.smooth(values, weight=self.gain), self.counts)

    def __call__(self, image: Array) -> Match:
        """Evaluate at `image`."""
        match = self._to_fixed(image)
        match.value = self.grid.integral(match.mismatch())
        return match

    def both_ways(self, image: Array, fixed: Array) -> tuple[Match, Match]:
        """Evaluate between two images that both move. Their five windowed sums serve both ways."""
        image, fixed = (np.ascontiguousarray(each, self.grid.dtype) for each in (image, fixed))
        own, other = self._sums(image, None, image, fixed), self._sums(fixed, None, fixed)
        there, back = copy(self), copy(self)
        there._aim(fixed, other)
        back._aim(image, own)
        matches = there._match(image, own), back._match(fixed, [*other, own[2].copy()])
        matches[1].mismatch()
        matches[0].value = matches[1].value = self.grid.integral(matches[0].mismatch())
        return matches

    def _sums(self, image: Array, *factors: Array | None) -> list[Array]:
        """The windowed sums of an image times each factor."""
        counted = image if self.counts is None else image * self.counts
        return [self.smooth(counted, weight=factor) for factor in factors]

    def _aim(self, fixed: Array, sums: Sequence[Array]) -> None:
        """Take a fixed image, with the windowed sums of it and of its square."""
        gain = 1 if self.gain is None else self.gain
        self.fixed, self.fixed_mean = fixed, gain * sums[0]
        self.fixed_variance = gain * sums[1] - self.fixed_mean**2 + self.floor
        self.fixed_moments = self.fixed_mean, self.fixed_variance

    def _to_fixed(self, image: Array) -> "_CorrelationMatch":
        image = np.ascontiguousarray(image, self.grid.dtype)
        return self._match(image, self._sums(image, None, image, self.fixed))

    def _match(self, image: Array, sums: list[Array]) -> "_CorrelationMatch":
        return _CorrelationMatch(self, image, sums)


class _CorrelationMatch:
    value: float

    def __init__(self, distance: LocalCorrelation, image: Array, sums: list[Array]) -> None:
        self._distance, self._image, self._moments, self._mean = distance, image, sums, sums[0]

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

    @property
    def floors(self) -> tuple[float, float]:
        """ε and δ."""
        return self.floor, _ROUNDING * self.floor

    def _aim(self, fixed: Array, sums: Sequence[Array]) -> None:
        super()._aim(fixed, sums)
        floor, rounding = self.floors
        size = np.sqrt((self.fixed_variance - floor) ** 2 + rounding**2) + (floor - rounding)
        self.fixed_moments = self.fixed_mean, size

    def _match(self, image: Array, sums: list[Array]) -> _CorrelationMatch:
        return _UnsignedMatch(self, image, sums)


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
