"""The padded domain: a periodic box of cells, cropped to the images' content and then padded."""

from dataclasses import dataclass, replace
from math import pi, prod
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import lattice, tabulate, within
from parareg.io.geometry import Geometry
from parareg.prepare.scan import Scan
from parareg.settings import limits
from parareg.settings.tuning import grids as tuning
from parareg.spectral.decomposition import (
    largest_process_grid,
    nearest_fast_size,
)
from parareg.spectral.field import Shape
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array, Comm
from parareg.spectral.sampler import Sampler


class Lattice(NamedTuple):
    """Cells that a matrix places in the fixed image's world, and their sides for the model."""

    matrix: Array
    spacing: tuple[float, ...]


@dataclass(frozen=True)
class Domain:
    """`shape` cells of a lattice, from index `start`. `length` millimetres count as 2π."""

    image: Geometry  # the fixed one
    start: Shape
    shape: Shape
    length: float
    margins: Shape  # cells on each side, over which images fade to their background
    halfway: Lattice | None = None  # that of a symmetric solve; any other has the image's voxels

    @classmethod
    def whole(cls, image: Geometry) -> "Domain":
        """The image itself, taken as periodic."""
        none = (0,) * image.ndim
        return cls(
            image, none, image.shape, float(max(np.multiply(image.shape, image.spacing))), none
        )

    def centred(self, box: Array, shape: Shape, margins: Shape) -> "Domain":
        """`shape` cells of the same lattice, with `box` in their middle."""
        start = []
        for axis, (first, last) in enumerate(box.T.tolist()):
            # An odd cell goes to the same side in the world, however the image is stored.
            direction = self.image.matrix[:-1, axis]
            ascending = bool(self.halfway or direction[np.abs(direction).argmax()] > 0)
            start.append(first - (shape[axis] - (last - first + 1) + ascending) // 2)
        return replace(self, start=tuple(start), shape=shape, margins=margins)

    def to_json(self) -> dict[str, Any]:
        """As a checkpoint and the summary hold it."""
        entries = {name: getattr(self, name) for name in ("start", "shape", "length", "margins")}
        if self.halfway:
            entries["halfway"] = self.halfway._asdict() | {"matrix": self.halfway.matrix.tolist()}
        return entries

    @classmethod
    def from_json(cls, stored: dict[str, Any], image: Geometry) -> "Domain":
        """The inverse of `to_json`."""
        start, shape, margins = (tuple(stored[name]) for name in ("start", "shape", "margins"))
        own = stored.get("halfway")
        halfway = Lattice(np.array(own["matrix"]), tuple(own["spacing"])) if own else None
        return cls(image, start, shape, stored["length"], margins, halfway)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The sides of the lattice's cells, in millimetres."""
        return (self.halfway or self.image).spacing

    @property
    def units(self) -> Array:
        """The fixed image's millimetres in one unit along each axis, as a factor on a vector."""
        stretches = (
            np.divide(self.geometry(self.shape).spacing, self.spacing) if self.halfway else 1
        )
        return np.reshape(self.unit * stretches, (-1, *(1,) * len(self.shape)))

    @property
    def unit(self) -> float:
        """The millimetres in one unit of the model's length."""
        return self.length / (2 * pi)

    def level_shape(self, cell: float) -> Shape:
        """A fast grid with cells of about `cell` mm, and no finer than the image."""
        return tuple(
            min(size, nearest_fast_size(max(size * spacing / cell, tuning.FEWEST_CELLS)))
            if cell > 1.001 * spacing
            else size
            for size, spacing in zip(self.shape, self.spacing, strict=True)
        )

    def geometry(self, shape: Shape) -> Geometry:
        """Where a grid of `shape` cells over the box lies in the world."""
        ratio = np.divide(self.shape, shape)
        to_image = np.diag([*ratio, 1.0])
        to_image[:-1, -1] = np.add(self.start, (ratio - 1) / 2)
        return Geometry(shape, (self.halfway or self.image).matrix @ to_image)

    def grid(
        self,
        comm: Comm,
        shape: Shape,
        dtype: np.dtype[np.floating],
        process_grid: Shape | None = None,
        *,
        tuned: bool = True,
    ) -> Grid:
        """A grid over the box, by default on as many ranks as it can keep busy. Collective."""
        lengths = np.multiply(self.shape, self.spacing) / self.unit
        parts = process_grid or busy_parts(shape, comm)
        return Grid(comm, shape, lengths.tolist(), dtype, parts, tuned=tuned)

    def sample(self, scan: Scan, linear: Array, grid: Grid) -> Array:
        """A scan at linear(x), fading to its background towards the box's faces. Collective."""
        to_scan = inv(scan.geometry.matrix) @ linear @ self.geometry(grid.shape).matrix
        sample = Sampler(scan.values)
        offsets = _subsamples(to_scan)

        def at(rows: slice) -> Array:
            indices = lattice(grid.layout, to_scan, rows)
            if len(offsets) == 1:
                values = sample(indices)
            else:
                values = np.mean([sample(indices + offset) for offset in offsets], axis=0)
            if not scan.is_cut_off:
                values[~within(scan.geometry.shape, indices)] = scan.background
            return np.asarray(values)

        _ = scan.is_cut_off  # collective, so settle it before the chunks
        values = tabulate(grid.layout, at, grid.dtype).values
        if any(self.margins):
            values -= scan.background
            sides = zip(np.ix_(*grid.layout.indices()), grid.shape, self.margins, strict=True)
            for index, size, margin in sides:
                inward = np.minimum(index, size - 1 - index) + 0.5
                values *= (
                    np.sin(pi / 2 * np.minimum(inward / (tuning.FADE_SHARE * margin), 1)) ** 2
                ).astype(grid.dtype)
            values += scan.background
        return values

    def sample_weight(self, scan: Scan, linear: Array, grid: Grid) -> Array | None:
        """Where a scan counts at linear(x): in its view and its mask. None if everywhere."""
        to_world = linear @ self.geometry(grid.shape).matrix
        views = [scan.geometry] if scan.is_cut_off and any(self.margins) else []
        mask = scan.mask
        if not views and mask is None:
            return None
        sample = Sampler(mask.values, "nearest") if mask else None

        def at(rows: slice) -> Array:
            counts = np.ones((rows.stop - rows.start, *grid.local_shape[1:]), bool)
            for view in views:
                counts &= within(
                    view.shape, lattice(grid.layout, inv(view.matrix) @ to_world, rows)
                )
            if mask and sample:
                indices = lattice(grid.layout, inv(mask.geometry.matrix) @ to_world, rows)
                counts &= sample(indices) > 0
            return counts

        return tabulate(grid.layout, at, grid.dtype).values


def busy_parts(shape: Shape, comm: Comm) -> Shape:
    """The process grid of as many ranks as a grid can keep busy."""
    useful = min(comm.size, max(1, prod(shape) // limits.FEWEST_POINTS_PER_RANK))
    return largest_process_grid(shape, useful)


def _subsamples(to_scan: Array) -> list[Array]:
    """Offsets over one cell, to average a scan that is much finer and would alias."""
    steps = to_scan[:-1, :-1]
    counts = np.clip(np.linalg.norm(steps, axis=0) + 0.25, 1, 4).astype(int)
    shape = (-1, *(1,) * len(steps))
    return [
        (steps @ ((np.array(i) + 0.5) / counts - 0.5)).reshape(shape) for i in np.ndindex(*counts)
    ]


def foreground_length(scan: Scan) -> tuple[Array, float]:
    """The box of a scan's foreground on its own grid, and its longest side in mm. Collective."""
    geometry, box = scan.geometry, scan.own_box
    sides = np.maximum(box[1] - box[0] + 1, np.minimum(geometry.shape, tuning.FEWEST_CELLS))
    return box, float(max(sides * geometry.spacing))
