"""Any part of a gzip file, without unpacking all that comes before it each time.

A batch reads the frames of a series one by one and in any order, which would otherwise take a time
that grows with the square of their number. Only zlib can copy its state, so ISA-L is not used here.
"""

import zlib
from bisect import bisect_right
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parareg.spectral.ranks import Array

_GZIP = 16 + zlib.MAX_WBITS
_PIECE_BYTES = 1 << 15
_MOST_MARKS, _CLOSEST_MARKS = 500, 1 << 19  # Each holds some 40 kB.


class _Mark(NamedTuple):
    """The decompressor as it was after so many bytes had come out of it, and so many gone in."""

    unpacked: int
    packed: int
    state: Any


def unpack_into(target: Array, path: Path, start: int, length: int) -> None:
    """Fill an array of bytes from `start`, in a file that unpacks to about `length`."""
    status = path.stat()
    marks = _marks_of(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    mark = marks[bisect_right(marks, start, key=lambda each: each.unpacked) - 1]
    position, state, end, rest = mark.unpacked, mark.state.copy(), start + target.size, b""
    with path.open("rb") as file:
        file.seek(mark.packed)
        while position < end:
            if not (packed := rest or file.read(_PIECE_BYTES)):
                raise EOFError("the file ends too soon")
            if state.eof:  # A file may be a row of gzip members.
                state = zlib.decompressobj(_GZIP)
            piece, rest = np.frombuffer(state.decompress(packed), np.uint8), state.unused_data
            wanted = piece[max(start - position, 0) : end - position]
            target[max(position - start, 0) :][: wanted.size] = wanted
            position += piece.size
            if position - marks[-1].unpacked > max(length // _MOST_MARKS, _CLOSEST_MARKS):
                marks.append(_Mark(position, file.tell() - len(rest), state.copy()))


@lru_cache(4)  # A series may come with masks and further contrasts.
def _marks_of(path: Path, *stamp: int) -> list[_Mark]:
    """The list that readers of a file add to, for as long as the file has this stamp."""
    return [_Mark(0, 0, zlib.decompressobj(_GZIP))]
