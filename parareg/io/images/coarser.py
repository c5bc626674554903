"""A pyramid's coarsest level that serves, and coarser ones that are made while reading."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from math import ceil

import numpy as np

from parareg.io.source import Source
from parareg.spectral.field import Box, of_each_component
from parareg.spectral.ranks import Array

_FEWEST_CELLS = 16  # along an axis: a thin stack keeps its planes
_PIECE_SIDE = {2: 2048, 3: 128}  # cells read at a time, in whole chunks of the usual sizes
_ROUNDING = 1.02  # halving an odd side makes cells a little over twice as large


def serving(source: Source, cell: float, *, labels: bool = False) -> Source:
    """The image on its coarsest grid whose cells are at most `cell` mm, or as fine as they come."""
    if source.pyramid is None:
        return source
    finest = source.geometry
    widest = _ROUNDING * np.maximum(finest.spacing, cell)
    fewest = np.minimum(finest.shape, _FEWEST_CELLS)
    level = min(
        (
            each
            for each in (source, *source.pyramid)
            if (each.geometry.spacing <= widest).all() and (each.geometry.shape >= fewest).all()
        ),
        key=lambda each: np.prod(each.geometry.shape, dtype=float),
    )
    room = np.minimum(widest / level.geometry.spacing, level.geometry.shape / fewest)
    factors = (2 ** np.floor(np.log2(room))).astype(int).tolist()
    level = replace(level, pyramid=None, warnings=source.warnings)
    return _binned(level, factors, pick=labels) if max(factors) > 1 else level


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


def _binned(source: Source, factors: list[int], *, pick: bool) -> Source:
    fine, ratio = source.geometry, np.array(factors, float)
    shape = tuple(ceil(size / factor) for size, factor in zip(fine.shape, factors, strict=True))
    geometry = replace(fine.rescaled(shape, ratio), full=fine.finest)
    if pick:
        geometry.matrix[:, -1] = fine.matrix[:, -1]

    def block(box: Box, volume: int) -> Array:
        values = None
        for piece in product(*map(_pieces, box, factors, [_PIECE_SIDE[fine.ndim]] * fine.ndim)):
            sides = zip(piece, factors, fine.shape, strict=True)
            read = tuple(slice(s.start * f, min(s.stop * f, size)) for s, f, size in sides)
            (part,) = source.blocks(read, [volume])
            part = binned_values(part, factors, pick=pick)
            if values is None:
                own = (side.stop - side.start for side in box)
                values = np.empty((*part.shape[: -len(box)], *own), part.dtype)
            at = (
                slice(s.start - b.start, s.stop - b.start) for s, b in zip(piece, box, strict=True)
            )
            values[of_each_component(tuple(at))] = part
        assert values is not None  # no rank asks for an empty box
        return values

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        return (block(box, volume) for volume in volumes)

    return replace(source, geometry=geometry, blocks=blocks)


def _pieces(side: slice, factor: int, fine_cells: int) -> list[slice]:
    step = max(fine_cells // factor, 1)
    starts = range(side.start // step * step, side.stop, step)
    return [slice(max(start, side.start), min(start + step, side.stop)) for start in starts]
