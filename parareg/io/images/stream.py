"""A header followed by raw frames, plain or as one gzip member that all ranks compress."""

import struct
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
from isal import isal_zlib

from parareg.io.atomic import atomic_write, writing
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, Comm, agreed, unbounded

_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"
_LAST_DEFLATE_BLOCK = b"\x03\0"
_PIECE_BYTES = 1 << 20
_TAG = 31416


def write_stream(
    path: Path,
    comm: Comm,
    header: bytes,
    frames: Iterable[Field],
    dtype: np.dtype[Any],
    *,
    compress: bool,
    fortran_order: bool = True,
    footer: bytes = b"",
) -> None:
    """Write scalar `frames` as `dtype`. Rank 0 takes one rank's part at a time. Collective."""
    with atomic_write(path, comm) as temporary, ExitStack() as opened:
        with agreed(comm), writing(path):
            sink = _Sink(
                opened.enter_context(temporary.open("wb", 0)) if comm.rank == 0 else None, compress
            )
        sink.add([_pack(np.frombuffer(header, np.uint8), compress)])
        for frame in frames:
            shape = frame.layout.shape
            slab = frame.redistribute(
                Layout.slabs(comm, shape, len(shape) - 1 if fortran_order else 0)
            )
            with agreed(comm):
                planes = _pieces(slab.values.T if fortran_order else slab.values, dtype)
                pieces = [_pack(piece, compress) for piece in planes]
            del slab
            if comm.rank > 0:
                unbounded(comm).ssend(pieces, 0, _TAG)
                continue
            sink.add(pieces)
            for rank in range(1, comm.size):
                sink.add(unbounded(comm).recv(source=rank, tag=_TAG))
        if footer:
            sink.add([_pack(np.frombuffer(footer, np.uint8), compress)])
        with agreed(comm), writing(path):
            sink.finish()


class _Sink:
    """Rank 0's file. It holds back an error, so that no rank is left waiting to send."""

    def __init__(self, file: IO[bytes] | None, compress: bool) -> None:
        self._file, self._compress = file, compress
        self._crc = self._length = 0
        self._error: OSError | None = None
        self._write(_GZIP_HEADER if compress else b"")

    def add(self, pieces: list[tuple[bytes, int, int]]) -> None:
        for content, crc, length in pieces:
            self._write(content)
            self._crc = isal_zlib.crc32_combine(self._crc, crc, length)
            self._length += length

    def finish(self) -> None:
        if self._compress:
            self._write(_LAST_DEFLATE_BLOCK + struct.pack("<II", self._crc, self._length % 2**32))
        if self._error:
            raise self._error

    def _write(self, content: bytes) -> None:
        rest = memoryview(content)
        try:
            while rest and self._file and not self._error:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._error = error


def _pieces(planes: Array, dtype: np.dtype[Any]) -> Iterator[Array]:
    """A few planes at a time, so that transposing them stays in the cache."""
    if planes.size:
        step = max(16, _PIECE_BYTES // planes[0].nbytes)
        for start in range(0, len(planes), step):
            yield np.ascontiguousarray(planes[start : start + step].copy("K"), dtype)


def _pack(piece: Array, compress: bool) -> tuple[bytes, int, int]:
    """The bytes to store, and the checksum and length of those that they stand for."""
    raw = piece.reshape(-1).view(np.uint8).data
    if not compress:
        return bytes(raw), 0, len(raw)
    # Flushed, unfinished deflate streams can be joined end to end.
    packer = isal_zlib.compressobj(1, wbits=-15)
    return (
        packer.compress(raw) + packer.flush(isal_zlib.Z_SYNC_FLUSH),
        isal_zlib.crc32(raw),
        len(raw),
    )
