"""An atlas's votes for the labels of an image, weighted by the local match. All collective.

A voxel of the image lands between 2^d voxels of the atlas, and each of those votes for its label.
Its weight is the product of its share in linear interpolation, of how likely its intensity makes
the image's, and of the inverse of the atlas's mean squared error around that place.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod

import numpy as np
from numpy.linalg import inv

from parareg.analysis.ballot import Ballot
from parareg.analysis.mapping import Mapping
from parareg.analysis.points import lattice, within
from parareg.io.geometry import Geometry
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, reduce
from parareg.spectral.sampler import Sampler

# The widths of two windows, in the image's finest cells.
_PATCH = 7  # A variance from the 49 voxels of a plane's patch is known to a fifth.
_SHADING = 33  # A coil's shading is even over this much, and a fold of anatomy is not.
# Errors follow Student's t, since anatomy that differs gives outliers. This is the heaviest tail
# that still has a variance.
_DEGREES_OF_FREEDOM = 3
_LEAST_ERROR = 0.1  # of an atlas's mean squared error: a patch that matches better does so by luck
_BINS = 32  # of the atlas's intensities, which lie in [0, 1]
_ROUNDING = 1 / (12 * 255**2)  # the variance of rounding to 8 bits, below which errors say nothing


@dataclass(frozen=True)
class Target:
    """The image to label. Its fields lie on the fixed grid of every map."""

    values: Field  # less the background, and within [-1, 1]
    counts: Array  # True where its intensities are to be trusted
    foreground: Array


@dataclass(frozen=True)
class Voter:
    """An atlas. Its fields lie on `geometry`, unless they say otherwise."""

    geometry: Geometry
    values: Field  # in [0, 1]
    labels: Field  # numbered from 0, which is the background
    mapping: Mapping
    counts: Array  # on the fixed grid: True where its intensities are to be trusted
    sees: Array  # on the fixed grid: False where it cannot know the label


def vote(ballot: Ballot, target: Target, atlas: Voter) -> None:
    """Add all votes of one atlas."""
    mapping, layout = atlas.mapping, target.values.layout
    image, counts = target.values.values, target.counts & atlas.counts & atlas.sees
    expected, gain, errors, variance = _compared(target, atlas, counts)
    trust = atlas.sees / _local_variance(Field(layout, errors), counts, variance, mapping.geometry)
    labels_at, values_at = (Sampler(_corners(f), "nearest") for f in (atlas.labels, expected))
    to_index, shape = inv(atlas.geometry.matrix), atlas.geometry.shape
    last = np.reshape(shape, (-1, *(1,) * len(shape))) - 1
    for rows in layout.row_chunks():
        step = to_index[:-1, :-1], mapping.displacement.values[:, rows]
        indices = lattice(layout, to_index @ mapping.geometry.matrix, rows, step)
        inside = within(shape, indices)
        fractions, cells = np.modf(indices.clip(0, last))
        shares = [(1 - each, each) for each in fractions.astype(np.float32)]
        for parts, labels, values in zip(
            product(*shares), labels_at(cells), values_at(cells), strict=True
        ):
            squares = np.where(counts[rows], (gain[rows] * values - image[rows]) ** 2 / variance, 1)
            likelihood = (1 + squares / _DEGREES_OF_FREEDOM) ** (-(_DEGREES_OF_FREEDOM + 1) / 2)
            ballot.add(rows, labels * inside, prod(parts) * likelihood * trust[rows])


def _compared(target: Target, atlas: Voter, counts: Array) -> tuple[Field, Array, Array, float]:
    """The atlas in the image's contrast; and on the fixed grid its shading and squared errors.

    The last is the mean of those over the foreground.
    """
    layout, image = target.values.layout, target.values.values
    moved = atlas.mapping.pull(atlas.values, atlas.geometry).values
    in_contrast = _regression(layout, moved[counts], image[counts])
    moved = in_contrast(moved)
    smooth = partial(_window_mean, layout, atlas.mapping.geometry, _SHADING)
    both, own = smooth(moved * image * counts), smooth(moved * moved * counts)
    gain = (both + _ROUNDING) / (own + _ROUNDING)
    errors = (gain * moved - image) ** 2 * counts
    judged = errors[counts & target.foreground]
    summed, count = reduce(layout.comm, [judged.sum(dtype=float), judged.size]).tolist()
    expected = Field(atlas.values.layout, in_contrast(atlas.values.values))
    return expected, gain, errors, summed / count + _ROUNDING if count else 1.0


def _regression(layout: Layout, own: Array, other: Array) -> Callable[[Array], Array]:
    """The mean of one image's intensity for each of the other's, which serves any two contrasts."""
    bins = (own * _BINS).astype(np.intp).clip(0, _BINS - 1)
    tallies = [np.bincount(bins, each, _BINS) for each in (None, own, other)]
    counts, *sums = reduce(layout.comm, tallies)
    if not counts.any():
        return np.zeros_like
    knots, means = (each[counts > 0] / counts[counts > 0] for each in sums)
    return lambda values: np.interp(values, knots, means).astype(np.float32)


def _local_variance(errors: Field, counts: Array, variance: float, grid: Geometry) -> Array:
    """Where intensities do not count, an atlas is taken to match as it does on the whole."""
    filled = np.where(counts, errors.values, variance)
    return _window_mean(errors.layout, grid, _PATCH, filled) + _LEAST_ERROR * variance


def _window_mean(layout: Layout, grid: Geometry, width: int, values: Array) -> Array:
    """Over a box of so many of the finest cells along each side, with 0 beyond the grid."""
    from scipy.ndimage import uniform_filter1d

    for axis, spacing in enumerate(grid.spacing):
        reach, indices = round(width // 2 * min(grid.spacing) / spacing), layout.indices()
        indices[axis] = layout.indices(reach)[axis]
        wider = Field(layout, values).fetch(indices)
        if wider.size:
            own = (*(slice(None),) * axis, slice(reach, reach + values.shape[axis]))
            values = uniform_filter1d(wider, 2 * reach + 1, axis)[own]
    return values


def _corners(field: Field) -> Field:
    """At each voxel, the values of the 2^d voxels of the cell that begins there."""
    layout, sides = field.layout, field.layout.local_shape
    cells = zip(layout.indices(1), layout.shape, strict=True)
    wider = field.fetch([np.minimum(index[1:], size - 1) for index, size in cells])
    boxes = product(*((slice(0, size), slice(1, size + 1)) for size in sides))
    return Field(layout, np.stack([wider[box] for box in boxes]))
