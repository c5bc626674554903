"""A local array cut into strips of lines along one axis, and the passes that run over them."""

from math import prod
from typing import Any, NamedTuple

import numpy as np
from mpi4py_fft import fftw

from parareg.spectral import _lines, meter
from parareg.spectral.field import Shape
from parareg.spectral.ranks import Array

Kind = _lines.Kind

_BLOCK_BYTES = 1 << 15
_FAR_BLOCK_BYTES = 1 << 16  # strips across planes are wide, so that each row fills cache lines


class Strips(NamedTuple):
    """The array as (outer, length, inner), with FFTW's plans for a block of strips."""

    outer: int
    length: int
    inner: int
    width: int  # lines in a strip
    per_block: int
    first: int
    last: int
    itemsize: int
    forward: Any = None
    backward: Any = None
    block: Array | None = None
    spectrum: Array | None = None

    @classmethod
    def along(cls, axis: int, shape: Shape, dtype: np.dtype[Any], effort: str) -> "Strips":
        """Those of a real array. A complex one is a real one with a last axis of 2."""
        outer, length, inner = prod(shape[:axis]), shape[axis], prod(shape[axis + 1 :])
        budget = _FAR_BLOCK_BYTES if axis == 0 else _BLOCK_BYTES
        room = max(16, budget // (length * dtype.itemsize))
        adjacent, groups = (outer, 1) if inner == 1 else (inner, outer)
        most = room if inner == 1 else min(room, _lines.WIDEST_STRIP)
        width = 2 * _even_share(-(-adjacent // 2), most // 2)
        if inner > 1 and width < adjacent:
            width = min(-(-width // 8) * 8, _lines.WIDEST_STRIP)  # whole vectors
        strips = groups * -(-adjacent // width)
        per_block = _even_share(strips, max(1, room // width))

        lines = (per_block * width // 2, length)
        block, spectrum = (fftw.aligned(lines, dtype=dtype.char.upper()) for _ in range(2))
        flags = (fftw.flag_dict[effort], fftw.FFTW_DESTROY_INPUT)
        forward = fftw.fftn(block, flags=flags, output_array=spectrum)
        backward = fftw.ifftn(spectrum, flags=flags, output_array=block)
        sizes = outer, length, inner, width, per_block, 0, strips, dtype.itemsize
        return cls(*sizes, forward, backward, block, spectrum)

    @classmethod
    def planes(cls, shape: Shape, dtype: np.dtype[Any]) -> "Strips":
        """For a pass that only copies."""
        plane = prod(shape[1:])
        per_block = max(1, _BLOCK_BYTES // (plane * dtype.itemsize))
        return cls(shape[0], plane, 1, 1, per_block, 0, shape[0], dtype.itemsize)

    def share(self, index: int, count: int) -> "Strips":
        """One of `count` equal parts of the strips."""
        first, last = (self.last * i // count for i in (index, index + 1))
        return self._replace(first=first, last=last)


class Pass(NamedTuple):
    """Transform `weight * source`. Store it in `out`, and `start + scale * factor * it` in `total`.

    `out` may be `source`, and `start` may be `total`. A `symbol` holds the multiplier twice per
    mode, for the real and the imaginary part, which an odd one swaps.
    """

    strips: Strips
    kind: _lines.Kind
    source: Array
    weight: Array | None = None
    out: Array | None = None
    total: Array | None = None
    start: Array | None = None
    factor: Array | None = None
    scale: float = 1.0
    symbol: Array | None = None


def run(passes: list[Pass]) -> None:
    """Run passes as if in turn; in truth plane by plane, so that each is read from memory once."""
    with meter.transforms:
        _lines.run(passes)


def _even_share(count: int, most: int) -> int:
    """The size of equal groups, of at most `most`, that leave the smallest remainder unused."""
    return -(-count // -(-count // most))
