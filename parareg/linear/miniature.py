"""Small copies of a scan that every rank holds whole, and the same on any number of ranks."""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from math import log2, prod

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.prepare.scan import Scan
from parareg.settings.tuning import linear as tuning
from parareg.spectral.field import Field, Layout, Shape
from parareg.spectral.ranks import SELF, Array
from parareg.spectral.sampler import Sampler


@dataclass(frozen=True, eq=False)
class Miniature:
    """A scan's foreground less its background, and how far each cell counts, from 0 to 1.

    `matrix` takes indices to the world. Beyond the cells lies background, unless `is_cut_off`.
    """

    matrix: Array
    values: Array
    weight: Array
    is_cut_off: bool
    _coarser: dict[Shape, "Miniature"] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, scan: Scan) -> "Miniature":
        """Means over blocks of voxels. Collective."""
        geometry, comm = scan.geometry, scan.values.layout.comm
        first, last = scan.counting_box()
        margin = np.ceil(tuning.MARGIN * (last - first + 1)).astype(int) + 1
        first, stop = np.maximum(first - margin, 0), np.minimum(last + 1 + margin, geometry.shape)
        cell = _cell_for(stop - first, np.array(geometry.spacing), tuning.MINIATURE[geometry.ndim])
        blocks = np.maximum(cell / np.array(geometry.spacing) + 0.7, 1).astype(int)
        blocks = np.minimum(blocks, np.maximum((stop - first) // tuning.TILES[geometry.ndim][0], 1))
        shape = (stop - first) // blocks
        # An odd voxel is dropped on the same side in the world, however the image is stored.
        axes = geometry.matrix[:-1, :-1]
        ascending = axes[np.abs(axes).argmax(axis=0), range(geometry.ndim)] > 0
        first = first + ((stop - first) % blocks + ascending) // 2
        layout = Layout.balanced(comm, shape.tolist())
        matrix = geometry.matrix @ _cells_to_indices(blocks, first)

        spans = zip(layout.box, first, blocks, strict=True)
        values = scan.values.fetch([at + np.arange(s.start * n, s.stop * n) for s, at, n in spans])
        for axis, size in enumerate(blocks):
            parts = (values[(*[slice(None)] * axis, slice(i, None, size))] for i in range(size))
            values = reduce(np.add, parts)
        values = Field(layout, (values / prod(blocks) - scan.background).astype("f")).gather()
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
    def frame(self) -> Array:
        """To the world, from units of the box's radius about its middle, along the box's axes."""
        to_indices = np.diag([*(self.sides.max() / 2 / self.spacing), 1])
        to_indices[:-1, -1] = (np.array(self.values.shape) - 1) / 2
        return np.asarray(self.matrix @ to_indices)

    @cached_property
    def mass(self) -> Array:
        """How far each cell is foreground, which depends little on the contrast inside it."""
        return np.asarray(np.minimum(np.abs(self.values), 0.2) ** 2 * self.weight + 1e-12)

    def moments(self) -> tuple[Array, Array]:
        """The foreground's centre and covariance."""
        points, mass = self.points().reshape(self.ndim, -1), self.mass.ravel()
        return np.average(points, 1, mass), np.cov(points, aweights=mass, bias=True)

    def points(self) -> Array:
        """The (d, ...) world points of the cells."""
        return transform(self.matrix, np.indices(self.values.shape, float))

    def at(self, points: Array) -> Array:
        """The values, and then the weights, at (d, ...) world points."""
        both = np.moveaxis(self.bordered, -1, 0)
        sample = Sampler(Field(Layout.slabs(SELF, both.shape[1:]), both))
        return sample(transform(inv(self.matrix), points) + 1)

    def cell_for(self, points: int) -> float:
        """The size of cell, in millimetres, that leaves about so many."""
        return _cell_for(np.array(self.values.shape), self.spacing, points)

    def coarsened(self, cell: float) -> "Miniature":
        """A blurred copy with cells of about `cell` millimetres, and no finer than this one."""
        old = np.array(self.values.shape)
        new = np.minimum(np.maximum(np.rint(self.sides / cell), tuning.TILES[self.ndim][0]), old)
        shape = tuple(new.astype(int).tolist())
        if shape not in self._coarser:
            both = blurred(self._weighted, shape, tuning.MINIATURE_BLUR)
            self._coarser[shape] = Miniature(
                self.matrix @ _cells_to_indices(old / new, np.zeros(self.ndim)),
                both[0] / np.maximum(both[1], 1e-6),
                both[1] ** 4,  # a mean from one side of a mask's edge is displaced
                self.is_cut_off,
            )
        return self._coarser[shape]

    @cached_property
    def _weighted(self) -> Array:
        return np.stack([self.values * self.weight, self.weight])

    @cached_property
    def bordered(self) -> Array:
        """Values and weights side by side, within one more layer of cells for what lies beyond."""
        both = np.zeros([*(size + 2 for size in self.values.shape), 2], "f")
        inner = both[(slice(1, -1),) * self.ndim]
        inner[..., 0], inner[..., 1] = self.values, self.weight
        going_on = both[..., int(not self.is_cut_off)]  # the other of the two falls to 0
        for axis in range(self.ndim):
            layers = going_on.swapaxes(0, axis)
            layers[0], layers[-1] = layers[1], layers[-2]
        return both


def blurred(images: Array, shape: Shape, sigma: float) -> Array:
    """A stack of images, resampled to `shape` with a Gaussian of `sigma` new cells."""
    count, old = len(images), images.shape[1:]
    for axis, size in enumerate(shape[:-1]):
        lines = images.reshape(-1, old[axis], prod(old[axis + 1 :]))
        images = blurring(old[axis], size, sigma) @ lines
    images = images.reshape(-1, old[-1]) @ blurring(old[-1], shape[-1], sigma).T
    return images.reshape(count, *shape)


def blurring(before: int, after: int, sigma: float) -> Array:
    """The (after, before) matrix that resamples a line, with a Gaussian of `sigma` new cells."""
    gaps = (np.arange(before) + 0.5) * after / before - (np.arange(after)[:, None] + 0.5)
    weights = np.exp(-0.5 * (gaps / sigma) ** 2) * (np.abs(gaps) < 4.1 * sigma)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), "f")


def _cell_for(shape: Array, spacing: Array, points: int) -> float:
    """The least of a fine series of cells that leaves at most `points`. Thick slices stay whole."""
    sides = shape * spacing
    cells = spacing.min() * 2 ** np.arange(0, log2(sides.max() / spacing.min()) + 0.1, 1 / 16)
    counts = np.minimum(np.maximum(sides / cells[:, None], tuning.TILES[len(shape)][0]), shape)
    return float(cells[np.argmax(counts.prod(axis=1) <= points + 0.5)])


def _cells_to_indices(sizes: Array, first: Array) -> Array:
    matrix = np.diag([*sizes, 1.0])
    matrix[:-1, -1] = first + (sizes - 1) / 2
    return matrix
