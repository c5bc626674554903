"""An image too large to hold, warped a box at a time from only the cells that each box needs."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.linalg import inv

from parareg.analysis.label_sampler import Resampling, sampler_for
from parareg.analysis.mapping import Mapping
from parareg.analysis.points import lattice, tabulate, transform, within
from parareg.io import boxes
from parareg.io.geometry import Geometry
from parareg.io.images import Image
from parareg.io.images.coarser import box_of
from parareg.io.images.image import plain
from parareg.io.lazy import Lazy
from parareg.io.source import reading
from parareg.results.resampling import Treatment, resample
from parareg.settings import limits
from parareg.solve.blocks.maps import LazyMapping
from parareg.spectral.field import Box, Field, Layout, Shape
from parareg.spectral.ranks import SELF, Array, agreed, on_root

# Cells beyond a point that its value depends on. A spline's prefilter reaches far.
_REACH = {"nearest": 0, "linear": 0, "smooth": 0, "cubic": 18}


@dataclass(frozen=True)
class PiecewiseWarp:
    """Warps `image` onto `target`. Every public method is collective."""

    mapping: Mapping | LazyMapping
    image: Image
    target: Geometry
    interpolation: Resampling
    fill: float | None  # None for the image's background
    treatment: Treatment | None = None

    def stored_type(self) -> np.dtype[Any]:
        """The type of the image's values."""
        first = (slice(0, 1),) * self.target.ndim
        return on_root(self.image.comm, lambda: self._read(first, 0).dtype)

    def pieces(self, frame: int, dtype: np.dtype[Any]) -> Callable[[Box], Array]:
        """A collective function that gives one frame's values in a box, with its channels first."""
        comm, count = self.image.comm, len(self.image.source.legend.channels) or 1
        volumes = range(frame * count, (frame + 1) * count)
        backgrounds = on_root(comm, lambda: [self._background(volume) for volume in volumes])

        def piece(box: Box) -> Array:
            shape = tuple(side.stop - side.start for side in box)
            local = self._window(box)
            with agreed(comm):
                if local is None:
                    found = [np.empty((len(self.image.source.legend.names) or 1, *shape), dtype)]
                else:
                    indices = self._origins(local, box, shape)
                    found = [
                        rounded(self._sampled(indices, *each, dtype), dtype)
                        for each in zip(volumes, backgrounds, strict=True)
                    ]
                    if self.treatment:
                        whole = boxes.alone(np.concatenate(found), len(box))
                        self.treatment.finish(
                            whole, local, boxes.cropped(self.target.matrix, box).matrix
                        )
                        found = [whole.values]
            return np.concatenate(found)

        return piece

    def _window(self, box: Box) -> Mapping | None:
        """The part of the map that covers a box, on this rank alone. Collective."""
        mapping, is_empty = self.mapping, box[0].start == box[0].stop
        grid = mapping.geometry if isinstance(mapping, Mapping) else mapping.displacement.geometry
        corners = np.array(list(product(*((side.start, side.stop - 1) for side in box))), float)
        reach = 1 if self.treatment else 0  # The gradient takes differences between neighbours.
        indices = transform(inv(grid.matrix) @ self.target.matrix, corners.T)
        cells = boxes.around(indices, grid.shape, reach)
        if isinstance(mapping, LazyMapping):
            with agreed(self.image.comm):
                return None if is_empty else mapping.window(cells)
        wanted = [np.arange(side.start, side.start if is_empty else side.stop) for side in cells]
        values = mapping.displacement.fetch(wanted)
        if is_empty:
            return None
        geometry = boxes.cropped(grid.matrix, cells)
        return Mapping(boxes.alone(values, grid.ndim), geometry, mapping.linear)

    def _origins(self, local: Mapping, box: Box, shape: Shape) -> Array:
        """For each cell of a box, the indices in the image that it is warped from."""
        layout, move = Layout.slabs(SELF, shape), local.point_map()
        to_world, to_image = (
            boxes.cropped(self.target.matrix, box).matrix,
            inv(self.image.geometry.matrix),
        )

        def at(rows: slice) -> Array:
            return transform(to_image, move(lattice(layout, to_world, rows)))

        return tabulate(layout, at, float, (len(shape),)).values

    def _sampled(
        self, indices: Array, volume: int, background: Array, dtype: np.dtype[Any]
    ) -> Array:
        """The (samples, ...) values at some indices, in halves if they spread over too much."""
        shape = self.image.geometry.shape
        box = boxes.around(indices, shape, _REACH[self.interpolation])
        is_wide = prod(side.stop - side.start for side in box) > limits.MOST_VOXELS_AT_ONCE
        if is_wide and max(indices.shape[1:]) > 8:
            axis = 1 + int(np.argmax(indices.shape[1:]))
            halves = np.array_split(indices, 2, axis)
            return np.concatenate(
                [self._sampled(h, volume, background, dtype) for h in halves], axis
            )
        block, column = self._read(box, volume), (-1, *(1,) * len(shape))
        if self.interpolation == "nearest":
            block = block.astype(dtype, copy=False)
        start = np.reshape([side.start for side in box], column)

        def at_points(part: Field, kind: Resampling, fill: Any) -> Array:
            sample = sampler_for(part, kind)

            def at(rows: slice) -> Array:
                values = sample(indices[:, rows] - start)
                values[:, ~within(shape, indices[:, rows])] = np.reshape(fill, (-1, 1))
                return values

            layout = Layout.slabs(SELF, indices.shape[1:])
            return tabulate(layout, at, sample.dtype, part.components).values

        fill: Any = background if self.fill is None else self.fill
        sample = self.treatment.sampled if self.treatment else resample
        return sample(
            at_points, boxes.alone(np.ascontiguousarray(block), len(box)), self.interpolation, fill
        )

    def _read(self, box: Box, volume: int) -> Array:
        """With an axis of samples first, even if there is only one."""
        with reading(self.image.name):
            block = box_of(self.image.source, box, volume)
        return plain(block if block.ndim > len(box) else block[None], phase=True)

    def _background(self, volume: int) -> Array:
        """Each sample's median on the border, near the corners: all of it is much to read."""
        ends = [
            (
                (slice(0, min(limits.CORNER_CELLS, size)), 0),
                (slice(max(size - limits.CORNER_CELLS, 0), size), -1),
            )
            for size in self.image.geometry.shape
        ]
        faces = []
        for corner in product(*ends):
            block = self._read(tuple(side for side, _ in corner), volume)
            faces += [
                block.take(end, 1 + a).reshape(len(block), -1) for a, (_, end) in enumerate(corner)
            ]
        rims = np.hstack(faces)
        known = [np.sort(rim[np.isfinite(rim)]) for rim in rims]
        medians = [k[(len(k) - 1) // 2] if 2 * len(k) > rims.shape[1] else np.nan for k in known]
        return np.array(medians, block.dtype)


def rounded(values: Array, dtype: np.dtype[Any]) -> Array:
    """Interpolated values in an integer type; for any other type, as they are."""
    if dtype.kind not in "iu" or values.dtype == dtype:
        return values
    limits, whole = np.iinfo(dtype), np.rint(values)
    whole[np.isnan(whole)] = 0
    return np.asarray(np.clip(whole, limits.min, limits.max, out=whole), dtype)


def warped_lazily(moving: Image, mapping: LazyMapping) -> Lazy:
    """A result's `warped`, of a grey image that each rank has opened by itself."""
    grid = mapping.displacement.geometry
    warp = PiecewiseWarp(mapping, moving, grid, "linear", None)
    stored = warp.stored_type()
    dtype = stored if grid.x_is_last else np.result_type(stored, np.float32)
    pieces = warp.pieces(0, dtype)
    return Lazy(grid, (), dtype, lambda box: pieces(box)[0])
