"""Spectral restriction and prolongation between two grids on one box."""

from math import pi

import numpy as np

from parareg.spectral.field import Field, Shape
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


def resample_modes(modes: Field, source_shape: Shape, target: Grid) -> Array:
    """The modes on `target` of a field on a grid of `source_shape`. Collective.

    Along an axis whose size changes, only modes below both Nyquist frequencies are kept.
    """
    indices, phases = [], []
    for own, old, new in zip(target.mode_layout.indices(), source_shape, target.shape, strict=True):
        k = np.where(2 * own > new, own - new, own)
        shared = (2 * abs(k) < min(old, new)) | (old == new)
        indices.append(np.where(shared, k % old, -old + np.arange(len(k)) - len(k)))
        # The first cell's centre moves with the size of the cells.
        phases.append(np.exp(1j * pi * k * (1 / new - 1 / old)).astype(target.complex_dtype))
    resampled = modes.fetch(indices).astype(target.complex_dtype, copy=False)
    *leading, last = np.ix_(*phases)
    resampled *= last
    resampled *= np.prod(np.broadcast_arrays(*leading), axis=0)
    return resampled


def resample(values: Array, source: Grid, target: Grid) -> Array:
    """A field on `source`, restricted or prolonged to `target`. Collective."""
    if source.shape == target.shape:
        moved = Field(source.layout, values).redistribute(target.layout)
        return moved.values.astype(target.dtype)
    components = values.shape[: -source.ndim]
    result = target.empty(*components)
    for component in np.ndindex(components):
        modes = Field(source.mode_layout, source.forward(values[component]))
        result[component] = target.backward(resample_modes(modes, source.shape, target))
    return result
