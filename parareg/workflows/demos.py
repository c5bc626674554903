"""The built-in pairs. They are small, so every rank makes them whole."""

import gzip
from collections.abc import Callable
from dataclasses import dataclass, field
from math import pi
from typing import Any

import numpy as np

from parareg.spectral.ranks import Array

_SLIDING = {
    "preset": "paper",
    "regularizer": "shear",
    "nu": 5,
    "incompressible": True,
    "beta_v": 1e-3,
    "smoothing": 2,
    "strain_limit": 4,  # a sharper interface folds the exported field
    "optimizer": "lbfgs",
    "precision": "single",
    "levels": 4,
    "max_iterations": 60,
}


@dataclass(frozen=True)
class DemoPair:
    """Two images, the options that suit them, and the true displacement in voxels if known."""

    fixed: Array
    moving: Array
    options: dict[str, Any] = field(default_factory=dict)
    truth: Array | None = None


def mr_slice(size: int = 256) -> DemoPair:
    """A sagittal MR slice of a head, from Matplotlib's sample data, under a known flow."""
    from matplotlib.cbook import get_sample_data
    from scipy.ndimage import zoom

    with gzip.open(str(get_sample_data("s1045.ima.gz", asfileobj=False))) as file:
        scan = np.frombuffer(file.read(), ">u2").reshape(256, 256)
    moving = zoom(scan.astype(float), size / 256, order=1)
    return _deformed(moving.shape, _interpolator(moving))


def blobs(size: int = 64, ndim: int = 3) -> DemoPair:
    """A ball with a smooth, irregular texture, under a known flow."""
    random = np.random.default_rng(7)
    waves, phases = random.normal(0, 14, (24, ndim)), random.uniform(0, 2 * pi, 24)

    def image(points: Array) -> Array:
        x = (points + 0.5) / size - 0.5
        texture = sum(np.cos(np.tensordot(k, x, 1) + p) for k, p in zip(waves, phases, strict=True))
        inside = np.clip((0.38 - np.linalg.norm(x, axis=0)) * size / 2, 0, 1)
        return np.asarray(inside * (0.6 + 0.35 * np.tanh(texture / 3)))

    return _deformed((size,) * ndim, image)


def sliding_rectangles(size: int = 256) -> DemoPair:
    """Two touching blocks that slide past each other by a sixteenth of the image."""
    row, column = (np.indices((size, size)) + 0.5) * 256 / size - 128

    def blocks(shift: float) -> Array:
        side = np.sign(column)
        inside = (np.abs(row - side * shift) < 48) & (np.abs(column) < 52)
        return np.asarray(inside * (0.85 + 0.15 * side))

    return DemoPair(blocks(8), blocks(-8), _SLIDING)


def sliding_vent(size: int = 256) -> DemoPair:
    """A disc with vanes that turns by 16 degrees inside a ring with vanes, which stays."""
    row, column = (np.indices((size, size)) + 0.5) / size - 0.5
    radius, angle = np.hypot(row, column), np.arctan2(row, column)

    def vent(turn: float) -> Array:
        vanes = np.sin(6 * (angle - turn * (radius < 0.22))) > 0
        return np.asarray(((radius > 0.07) & (radius < 0.36)) * (0.45 + 0.55 * vanes))

    return DemoPair(vent(0), vent(np.radians(16)), _SLIDING)


PAIRS: dict[str, Callable[..., DemoPair]] = {
    "mr-slice": mr_slice,
    "sliding-rectangles": sliding_rectangles,
    "sliding-vent": sliding_vent,
    "blobs-3d": blobs,
}


def known_flow(shape: tuple[int, ...], steps: int = 8) -> Array:
    """The displacement, in voxels, of a smooth flow that turns and compresses, by RK4 on paths."""
    sides = np.reshape(shape, (-1, *(1,) * len(shape)))

    def velocity(points: Array) -> Array:
        x = 2 * pi * (points + 0.5) / sides
        window = np.prod(np.sin(x / 2) ** 2, axis=0)
        return np.asarray(
            0.04 * sides * window * (np.sin(np.roll(x, 1, 0) + 0.6) + 0.5 * np.sin(2 * x))
        )

    points = start = np.indices(shape, float)
    for _ in range(steps):
        slopes = [velocity(points) / steps]
        for share in (0.5, 0.5, 1):
            slopes.append(velocity(points + share * slopes[-1]) / steps)
        points = points + np.tensordot([1 / 6, 1 / 3, 1 / 3, 1 / 6], slopes, 1)
    return np.asarray(points - start)


def _deformed(shape: tuple[int, ...], image: Callable[[Array], Array]) -> DemoPair:
    points, truth = np.indices(shape, float), known_flow(shape)
    return DemoPair(image(points + truth), image(points), {"align": "none"}, truth)


def _interpolator(values: Array) -> Callable[[Array], Array]:
    from scipy.ndimage import map_coordinates

    return lambda points: np.maximum(map_coordinates(values, points, mode="nearest"), 0)
