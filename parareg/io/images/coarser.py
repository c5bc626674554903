"""A pyramid's coarsest level that serves, and coarser ones that are made while reading."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import ceil, prod

import numpy as np

from parareg.io import boxes
from parareg.io.geometry import Geometry
from parareg.io.lazy import Lazy, assembled
from parareg.io.source import Source
from parareg.spectral.field import Box, of_each_component
from parareg.spectral.ranks import Array

_FEWEST_CELLS = 16  # along an axis: a thin stack keeps its planes
_PIECE_SIDE = {2: 2048, 3: 128}  # cells read at a time, in whole chunks of the usual sizes
_SLAB_CELLS = 1 << 23  # the same, for a file that is read in slabs
_ROUNDING = 1.02  # halving an odd side makes cells a little over twice as large


def serving(source: Source, cell: float, *, labels: bool = False) -> Source:
    """The image on its coarsest grid whose cells are at most `cell` mm, or as fine as they come."""
    if source.pyramid is None:
        return source
    widest, fewest = _limits(source.geometry, cell)
    level = min(
        (
            each
            for each in (source, *source.pyramid)
            if (each.geometry.spacing <= widest).all() and (each.geometry.shape >= fewest).all()
        ),
        key=lambda each: np.prod(each.geometry.shape, dtype=float),
    )
    factors = _factors(level.geometry, widest, fewest)
    level = replace(level, pyramid=None, warnings=source.warnings)
    return _binned(level, factors, pick=labels) if max(factors) > 1 else level


def coarsened(field: Lazy, cell: float, *, pick: bool = False) -> Lazy:
    """A field on the grid that `serving` gives for an image with no stored levels."""
    fine = field.geometry
    if max(factors := _factors(fine, *_limits(fine, cell))) == 1:
        return field
    sides = [_PIECE_SIDE[fine.ndim]] * fine.ndim
    read = partial(_binned_box, field.read, fine, factors, sides, pick)
    return replace(field, geometry=_coarser(fine, factors, pick=pick), read=read)


def piece_sides(source: Source) -> list[int]:
    """The sides of the pieces in which a large image is best read."""
    sides, axis = list(source.geometry.shape), source.slab_axis
    if source.in_pieces:
        return [_PIECE_SIDE[len(sides)]] * len(sides)
    if axis is not None:
        sides[axis] = 1 << max((_SLAB_CELLS * sides[axis] // prod(sides)).bit_length() - 1, 0)
    return sides


def box_of(source: Source, box: Box, volume: int) -> Array:
    """Any box of one volume, even from a file that is read in slabs."""
    slab = box
    if source.slab_axis is not None:
        sides = enumerate(boxes.whole(source.geometry.shape))
        slab = tuple(box[axis] if axis == source.slab_axis else side for axis, side in sides)
    (values,) = source.blocks(slab, [volume])
    return values if slab == box else values[of_each_component(boxes.relative(box, slab))].copy()


def binned_values(values: Array, factors: Sequence[int], *, pick: bool = False) -> Array:
    """The mean of each bin along the last axes, in the values' type; or with `pick`, its first."""
    if pick:
        return np.asarray(values[of_each_component(tuple(slice(None, None, f) for f in factors))])
    means = values
    for axis, factor in enumerate(factors, values.ndim - len(factors)):
        if factor > 1:
            rows = np.moveaxis(means, axis, 0)
            sums = rows[::factor].astype(np.result_type(values.dtype, np.float32))
            for offset in range(1, factor):
                sums[: len(rows[offset::factor])] += rows[offset::factor]
            sums[:-1] /= factor
            sums[-1] /= (len(rows) - 1) % factor + 1
            means = np.moveaxis(sums, 0, axis)
    return np.asarray(means if values.dtype.kind in "fc" else np.rint(means), values.dtype)


def _limits(finest: Geometry, cell: float) -> tuple[Array, Array]:
    """The widest cells that serve, and the fewest, along each axis."""
    return _ROUNDING * np.maximum(finest.spacing, cell), np.minimum(finest.shape, _FEWEST_CELLS)


def _factors(level: Geometry, widest: Array, fewest: Array) -> list[int]:
    room = np.minimum(widest / level.spacing, level.shape / fewest)
    return list((2 ** np.floor(np.log2(room))).astype(int).tolist())


def _coarser(fine: Geometry, factors: list[int], *, pick: bool) -> Geometry:
    shape = tuple(ceil(size / factor) for size, factor in zip(fine.shape, factors, strict=True))
    geometry = replace(fine.rescaled(shape, np.array(factors, float)), full=fine.finest)
    if pick:
        geometry.matrix[:, -1] = fine.matrix[:, -1]
    return geometry


def _binned(source: Source, factors: list[int], *, pick: bool) -> Source:
    fine, sides = source.geometry, piece_sides(source)

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        readers = (partial(box_of, source, volume=volume) for volume in volumes)
        return (_binned_box(read, fine, factors, sides, pick, box) for read in readers)

    geometry = _coarser(fine, factors, pick=pick)
    return replace(source, geometry=geometry, blocks=blocks, stored_voxels=prod(fine.shape))


def _binned_box(
    read: Callable[[Box], Array],
    fine: Geometry,
    factors: list[int],
    sides: list[int],
    pick: bool,
    box: Box,
) -> Array:
    """A box of the coarse grid, from fine pieces of about these sides."""

    def part(own: Box) -> Array:
        spans = zip(own, factors, fine.shape, strict=True)
        finer = tuple(slice(s.start * f, min(s.stop * f, size)) for s, f, size in spans)
        return binned_values(read(finer), factors, pick=pick)

    steps = [ceil(side / factor) for side, factor in zip(sides, factors, strict=True)]
    return assembled(boxes.tiling(tuple(side.stop for side in box), steps, box), part, box)
