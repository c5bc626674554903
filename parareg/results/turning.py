"""The treatments of vectors, directions and tensors, which turn with the anatomy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parareg.analysis.label_sampler import Resampling
from parareg.analysis.points import tabulate
from parareg.analysis.reorientation import along_the_fibres, as_tangents, local_rotations
from parareg.io.oriented import Order, as_components, as_matrices, stored_count
from parareg.results.resampling import Resampler, Treatment, resample
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array

# Shares of a tensor's greatest eigenvalue. Below the first, single precision loses the sign. A
# tensor that is mended gets the second, since a lesser logarithm would swamp its neighbours'.
LEAST_EIGENVALUE, _MENDED_EIGENVALUE = 1e-6, 1e-3


@dataclass(frozen=True)
class _Turned(Treatment):
    """`before` takes the input's components to its world, and `after` the output's to its own."""

    before: Array
    after: Array
    follows_fibres: bool  # and so turns under a shear too, which the local rotation leaves out

    def _rotations(self, gradient: Array) -> Array:
        return np.asarray(self.after.T @ local_rotations(gradient, len(self.after)) @ self.before)


@dataclass(frozen=True)
class Vectors(_Turned):
    """Vectors with a sign, such as velocities. They are interpolated as they are."""

    def sampled(self, at_points: Resampler, image: Field, kind: Resampling, fill: float) -> Array:
        """A vector that lacks one component is missing as a whole."""
        whole = np.where(np.isfinite(image.values).all(axis=0), image.values, np.nan)
        return resample(at_points, Field(image.layout, whole), kind, fill)

    def finished(self, values: Array, gradient: Array) -> Array:
        """Each keeps its length."""
        if self.follows_fibres:
            return np.asarray(self.after.T @ as_tangents(gradient, self.before @ values))
        return np.asarray(np.einsum("nij,jn->in", self._rotations(gradient), values))


@dataclass(frozen=True)
class Directions(Vectors):
    """Vectors whose sign means nothing, so that a plain mean of two might be zero."""

    def sampled(self, at_points: Resampler, image: Field, kind: Resampling, fill: float) -> Array:
        """The main axis of the neighbours' mean of v vᵀ / |v|, with the nearest one's sign."""
        nearest = super().sampled(at_points, image, "nearest", fill)
        if kind == "nearest":
            return nearest
        size = len(self.after)

        def dyads(vectors: Array) -> Array:
            lengths = np.linalg.norm(vectors, axis=0)
            return as_components((vectors[:, None] * vectors / lengths).T, "lower")

        def main_axes(both: Array) -> Array:
            sizes, axes = np.linalg.eigh(as_matrices(both[size:], "lower", size))
            main = axes[..., -1].T * sizes.sum(axis=1).clip(0)
            return np.asarray(np.copysign(1, (main * both[:size]).sum(axis=0)) * main)

        count = stored_count("lower", size)
        means = resample(at_points, _encoded(dyads, image, count), kind, np.nan)
        return _decoded(main_axes, np.concatenate([nearest, means]), nearest)


@dataclass(frozen=True)
class Tensors(_Turned):
    """Positive definite tensors, interpolated by their logarithms."""

    stored: Order
    written: Order

    def sampled(self, at_points: Resampler, image: Field, kind: Resampling, fill: float) -> Array:
        """In the order that is written. Without interpolation, no eigenvalue is changed."""
        size, layout = len(self.after), image.layout
        count = stored_count(self.written, size)

        def reordered(values: Array) -> Array:
            return as_components(as_matrices(values, self.stored, size), self.written)

        def logarithms(values: Array) -> Array:
            sizes, axes = np.linalg.eigh(as_matrices(values, self.stored, size))
            greatest = np.where(sizes[:, -1:] > 0, sizes[:, -1:], np.nan)
            is_sound = sizes[:, :1] > LEAST_EIGENVALUE * greatest
            sizes = np.maximum(sizes, np.where(is_sound, 0, _MENDED_EIGENVALUE) * greatest)
            return self._assembled(np.log(sizes), axes)

        def exponentials(values: Array) -> Array:
            logs, axes = np.linalg.eigh(as_matrices(values, self.written, size))
            sizes = np.exp(logs)  # A spline may overshoot, towards sizes that rounding would lose.
            return self._assembled(np.maximum(sizes, LEAST_EIGENVALUE * sizes[:, -1:]), axes)

        missing = np.where(np.isfinite(image.values).all(axis=0), 0, np.nan).astype("f")
        blank = at_points(Field(layout, missing[None]), "nearest", fill).repeat(count, axis=0)
        encode, decode = (reordered, np.copy) if kind == "nearest" else (logarithms, exponentials)
        moved = resample(at_points, _encoded(encode, image, count), kind, np.nan)
        return _decoded(decode, moved, blank.astype(moved.dtype, copy=False))

    def finished(self, values: Array, gradient: Array) -> Array:
        """Each keeps its eigenvalues."""
        tensors = as_matrices(values, self.written, len(self.after))
        if self.follows_fibres:
            sizes, axes = np.linalg.eigh(tensors)
            turned = self.after.T @ along_the_fibres(gradient, self.before @ axes)
            return self._assembled(sizes, turned)
        rotations = self._rotations(gradient)
        return as_components(rotations @ tensors @ rotations.mT, self.written)

    def _assembled(self, sizes: Array, axes: Array) -> Array:
        return as_components(axes * sizes[:, None] @ axes.mT, self.written)


def _encoded(encode: Callable[[Array], Array], image: Field, count: int) -> Field:
    """A function of each voxel's values. The background becomes NaN, and so blends with nothing."""

    def at(rows: slice) -> Array:
        values = image.values[:, rows].astype(float)
        known = np.isfinite(values).all(axis=0) & values.any(axis=0)
        encoded = np.full((count, *known.shape), np.nan)
        encoded[:, known] = encode(values[:, known])
        return encoded

    return tabulate(image.layout, at, np.result_type(image.values.dtype, np.float32), (count,))


def _decoded(decode: Callable[[Array], Array], values: Array, blank: Array) -> Array:
    """`blank`, with a function of the values where those are known. It goes a plane at a time."""
    for plane in range(values.shape[1]):
        known = np.isfinite(values[:, plane]).all(axis=0)
        blank[:, plane][:, known] = decode(values[:, plane][:, known])
    return blank
