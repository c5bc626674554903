"""Raw values after a header, plain or in gzip, streamed so that a rank keeps only its slab."""

import os
from collections.abc import Iterator, Sequence
from math import prod
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from isal import igzip

from parareg.io.geometry import Geometry
from parareg.io.images.bookmarks import unpack_into
from parareg.io.source import Legend, Source, check_holds, colour_names
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array

_CHUNK_BYTES = 1 << 22
_FEW_FRAMES = 8  # For no more than these, unpacking from the start is as quick as a bookmark.


def raw_source(
    path: Path,
    geometry: Geometry,
    dtype: np.dtype[Any],
    offset: int,
    frames: int,
    scaling: tuple[float, float] = (1, 0),
) -> Source:
    """Frames in Fortran order, one after another from `offset`."""
    *across, depth = geometry.shape
    plane = prod(across) * dtype.itemsize
    end = offset + frames * depth * plane
    check_holds(path, end)
    check_holds(path, end, _length(path, end))

    def blocks(box: Box, wanted: Sequence[int]) -> Iterator[Array]:
        planes = box[-1].stop - box[-1].start
        with unpacking(path) as stream:
            skips = isinstance(stream, igzip.IGzipFile) and frames > max(len(wanted), _FEW_FRAMES)
            for frame in wanted:
                first = offset + (frame * depth + box[-1].start) * plane
                raw = np.empty(planes * plane, np.uint8)
                if skips and frame < frames - 1:
                    unpack_into(raw, path, first, end)
                else:
                    stream.seek(first)
                    for start in range(0, raw.size, _CHUNK_BYTES):
                        part = raw[start : start + _CHUNK_BYTES]
                        part[:] = np.frombuffer(stream.read(part.size), np.uint8)
                if frame == frames - 1 and box[-1].stop == depth:
                    while stream.read(_CHUNK_BYTES):  # gzip's checksum comes at the end
                        pass
                block = raw.view(dtype).reshape(planes, *across[::-1]).T
                if dtype.names:
                    block = np.stack([block[colour] for colour in dtype.names])
                elif scaling != (1, 0):
                    block = block * np.float64(scaling[0]) + scaling[1]
                yield block

    legend = Legend(samples=colour_names(len(dtype.names or ())))
    return Source(geometry, blocks, frames, geometry.ndim - 1, legend=legend, sized_by="its header")


def unpacking(path: Path) -> IO[bytes]:
    """The file's bytes, unpacked if they are gzip's, whatever its name says."""
    with path.open("rb") as file:
        packed = file.read(3) == b"\x1f\x8b\x08"
    return cast("IO[bytes]", igzip.open(path, "rb")) if packed else path.open("rb")


def _length(path: Path, expected: int) -> int:
    """How many bytes a file unpacks to, counting no further than `expected`."""
    with unpacking(path) as stream:
        if not isinstance(stream, igzip.IGzipFile):
            return path.stat().st_size
        with path.open("rb") as packed:
            packed.seek(-4, os.SEEK_END)
            if int.from_bytes(packed.read(), "little") == expected % 2**32:
                return expected  # gzip's trailer says so, which saves a pass
        length = 0
        while length < expected and (chunk := stream.read(_CHUNK_BYTES)):
            length += len(chunk)
        return length
