"""Small copies of a scan that every rank holds whole, and the same on any number of ranks."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache, reduce
from math import log2, prod
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.prepare.reading import ImagePair
from parareg.prepare.scan import Scan
from parareg.settings.tuning import linear as tuning
from parareg.spectral.field import Field, Layout, Shape
from parareg.spectral.ranks import SELF, Array
from parareg.spectral.sampler import Sampler

_FEWEST_CELLS = 4  # along an axis: a thin stack keeps so many slices, or it would show no slope


@dataclass(frozen=True, eq=False)
class Downsampled:
    """A scan's foreground less its background, and how far each cell counts, from 0 to 1.

    `matrix` takes indices to the world. Beyond the cells lies background, unless `is_cut_off`.
    """

    matrix: Array
    values: Array
    weight: Array
    is_cut_off: bool
    _coarser: dict[Shape, "Downsampled"] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, scan: Scan) -> "Downsampled":
        """Means over blocks of voxels. Collective."""
        geometry = scan.geometry
        first, last = scan.counting_box(_faint_box(scan))
        margin = np.ceil(tuning.MARGIN * (last - first + 1)).astype(int) + 1
        first, stop = np.maximum(first - margin, 0), np.minimum(last + 1 + margin, geometry.shape)
        means, to_voxels = _block_means(scan, first, stop, tuning.MOST_CELLS[geometry.ndim])
        layout, values, matrix = means.layout, means.gather(), geometry.matrix @ to_voxels
        weight = np.ones_like(values)
        if mask := scan.mask:
            own = np.array(np.meshgrid(*layout.indices(), indexing="ij"), float)
            # Clear of the borders between voxels, where rounding would decide.
            places = transform(inv(mask.geometry.matrix) @ matrix, own) + 1e-6
            counts = Sampler(mask.values, "nearest")(places)
            weight = Field(layout, counts.astype("f")).gather()
        return cls(matrix, values, weight, scan.is_cut_off or mask is not None)

    @property
    def ndim(self) -> int:
        """2 or 3."""
        return self.values.ndim

    @cached_property
    def spacing(self) -> Array:
        """The cell's side along each axis."""
        return np.asarray(np.linalg.norm(self.matrix[:-1, :-1], axis=0))

    @property
    def sides(self) -> Array:
        """The box's sides, in millimetres."""
        return np.asarray(self.spacing * self.values.shape)

    @cached_property
    def volume(self) -> float:
        """Of the cells that count."""
        return float(self.sides.prod() * self.weight.mean())

    @cached_property
    def mass(self) -> Array:
        """How far each cell is foreground, which depends little on the contrast inside it."""
        return np.asarray(np.minimum(np.abs(self.values), 0.2) ** 2 * self.weight + 1e-12)

    def points(self) -> Array:
        """The (d, ...) world points of the cells."""
        return transform(self.matrix, np.indices(self.values.shape, float))

    def at(self, points: Array) -> Array:
        """The values, and then the weights, at (d, ...) world points."""
        both = np.moveaxis(
            bordered(self.values[None], self.weight, 2, is_cut_off=self.is_cut_off), -1, 0
        )
        sample = Sampler(Field(Layout.slabs(SELF, both.shape[1:]), both))
        return sample(transform(inv(self.matrix), points) + 1)

    def cell_for(self, points: int) -> float:
        """The size of cell, in millimetres, that leaves about so many."""
        return _cell_for(np.array(self.values.shape), self.spacing, points)

    def coarsened(self, cell: float) -> "Downsampled":
        """A blurred copy with cells of about `cell` millimetres, and no finer than this one."""
        old = np.array(self.values.shape)
        new = np.minimum(np.maximum(np.rint(self.sides / cell), _FEWEST_CELLS), old)
        shape = tuple(new.astype(int).tolist())
        if shape not in self._coarser:
            both = blurred(self._weighted, shape, tuning.BLUR)
            self._coarser[shape] = Downsampled(
                self.matrix @ _cells_to_indices(old / new, np.zeros(self.ndim)),
                both[0] / np.maximum(both[1], 1e-6),
                both[1] ** 4,  # a mean from one side of a mask's edge is displaced
                self.is_cut_off,
            )
        return self._coarser[shape]

    @cached_property
    def _weighted(self) -> Array:
        return np.stack([self.values * self.weight, self.weight])


class DownsampledPair(NamedTuple):
    """An image pair, and its weight among the pairs."""

    fixed: Downsampled
    moving: Downsampled
    weight: float = 1.0

    @classmethod
    def of(cls, pair: ImagePair) -> "DownsampledPair":
        """Collective."""
        return cls(Downsampled.of(pair.fixed), Downsampled.of(pair.moving), pair.weight)


def bordered(images: Array, weight: Array, lanes: int, *, is_cut_off: bool) -> Array:
    """Each cell's values first and its weight last, within a layer of cells for what lies beyond.

    Beyond a view that is cut off, the weight falls to 0. Beyond any other, the values do.
    """
    cells = np.zeros([*(size + 2 for size in weight.shape), lanes], "f")
    inner = cells[(slice(1, -1),) * weight.ndim]
    inner[..., : len(images)], inner[..., -1] = np.moveaxis(images, 0, -1), weight
    going_on = cells[..., :-1] if is_cut_off else cells[..., -1]
    for axis in range(weight.ndim):
        layers = going_on.swapaxes(0, axis)
        layers[0], layers[-1] = layers[1], layers[-2]
    return cells


def blurred(images: Array, shape: Shape, sigma: float) -> Array:
    """A stack of images, resampled to `shape` with a Gaussian of `sigma` new cells."""
    count, old = len(images), images.shape[1:]
    for axis, size in enumerate(shape[:-1]):
        lines = images.reshape(-1, old[axis], prod(old[axis + 1 :]))
        images = blurring(old[axis], size, sigma) @ lines
    images = images.reshape(-1, old[-1]) @ blurring(old[-1], shape[-1], sigma).T
    return images.reshape(count, *shape)


@lru_cache(256)
def blurring(before: int, after: int, sigma: float) -> Array:
    """The (after, before) matrix that resamples a line, with a Gaussian of `sigma` new cells."""
    gaps = (np.arange(before) + 0.5) * after / before - (np.arange(after)[:, None] + 0.5)
    weights, near = np.zeros(gaps.shape), np.abs(gaps) < 4.1 * sigma
    weights[near] = np.exp(-0.5 * (gaps[near] / sigma) ** 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), "f")


def _block_means(scan: Scan, first: Array, stop: Array, cells: int) -> tuple[Field, Array]:
    """A box of a scan, less its background, in about `cells` per axis; and the map to voxels."""
    geometry, spacing = scan.geometry, np.array(scan.geometry.spacing)
    cell = _cell_for(stop - first, spacing, cells**geometry.ndim)
    blocks = np.maximum(cell / spacing + 0.7, 1).astype(int)
    blocks = np.minimum(blocks, np.maximum((stop - first) // _FEWEST_CELLS, 1))
    # An odd voxel is dropped on the same side in the world, however the image is stored.
    axes = geometry.matrix[:-1, :-1]
    ascending = axes[np.abs(axes).argmax(axis=0), range(geometry.ndim)] > 0
    layout = Layout.balanced(scan.values.layout.comm, ((stop - first) // blocks).tolist())
    first = first + ((stop - first) % blocks + ascending) // 2
    spans = zip(layout.box, first, blocks, strict=True)
    values = scan.values.fetch([at + np.arange(s.start * n, s.stop * n) for s, at, n in spans])
    for axis, size in enumerate(blocks):
        parts = (values[(*[slice(None)] * axis, slice(i, None, size))] for i in range(size))
        values = reduce(np.add, parts)
    means = (values / prod(blocks) - scan.background).astype("f")
    return Field(layout, means), _cells_to_indices(blocks, first)


def _faint_box(scan: Scan) -> Array:
    """The foreground's box, grown over any tissue that only a mean of many voxels reveals.

    Where a few hot spots set the scale of the intensities, they would be all of the foreground.
    """
    box, shape = scan.own_box, np.array(scan.geometry.shape)
    if np.prod((box[1] - box[0] + 1) / shape) > 1 / 2:
        return box
    means, to_voxels = _block_means(scan, 0 * shape, shape, tuning.CELLS[len(shape)][0])
    faint = transform(to_voxels, np.array(np.nonzero(np.abs(means.gather()) > tuning.FAINT), float))
    corners = np.c_[box.T, faint]
    return np.array([corners.min(axis=1), corners.max(axis=1)], int)


def _cell_for(shape: Array, spacing: Array, points: int) -> float:
    """The least of a fine series of cells that leaves at most `points`. Thick slices stay whole."""
    sides = shape * spacing
    cells = spacing.min() * 2 ** np.arange(0, log2(sides.max() / spacing.min()) + 0.1, 1 / 16)
    counts = np.minimum(np.maximum(sides / cells[:, None], _FEWEST_CELLS), shape)
    return float(cells[np.argmax(counts.prod(axis=1) <= points + 0.5)])


def _cells_to_indices(sizes: Array, first: Array) -> Array:
    matrix = np.diag([*sizes, 1.0])
    matrix[:-1, -1] = first + (sizes - 1) / 2
    return matrix
