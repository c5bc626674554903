"""The base classes of the image formats, and what a writer is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np

from parareg.io.atomic import check_writable
from parareg.io.geometry import Geometry
from parareg.io.images.stream import write_stream
from parareg.io.source import Legend, Source, Wanted
from parareg.spectral.field import Box, Field, Layout, Shape
from parareg.spectral.ranks import Array, Comm

# A function that gives the values in a box, with any channels first. It is collective, so a rank
# with no work calls it with an empty box.
Pieces: TypeAlias = Callable[[Box], Array]
_SLAB_CELLS = 1 << 21  # that a rank makes at a time, unless a plane has more


@dataclass(frozen=True)
class Output:
    """Everything about an image that is to be written, except its values."""

    path: Path
    part: str  # what follows `:/` in the name of a container
    comm: Comm
    geometry: Geometry
    dtype: np.dtype[Any]
    frames: int
    frame_seconds: float | None
    legend: Legend


class Handler(ABC):
    """The code of one format. The format's row in `formats.FORMATS` says what it can hold."""

    @abstractmethod
    def open(self, path: Path, wanted: Wanted) -> Source:
        """Read the header, and say how the values are read. This does not communicate."""

    def check(self, path: Path, geometry: Geometry, comm: Comm) -> None:
        """Refuse, before any work is done, a path that cannot be written. Collective."""
        check_writable(path, comm)

    def write(self, output: Output, frames: Iterator[Field]) -> None:
        """Write the frames, holding one at a time. Collective."""
        raise NotImplementedError(f"{type(self).__name__} only reads")

    def write_pieces(self, output: Output, frames: Iterable[Pieces]) -> None:
        """Write frames that are too large to hold, a box at a time. Collective."""
        raise NotImplementedError(f"{type(self).__name__} writes only whole frames")


class RawHandler(Handler):
    """A format that is a header followed by raw values. Channels are written as frames are."""

    byte_order: ClassVar[Any] = "<"
    gzipped: ClassVar[tuple[str, ...]] = ()  # the suffixes under which the file is compressed
    keeps_array_axes: ClassVar[bool] = False  # otherwise x is the fastest axis, as in ITK

    @abstractmethod
    def header(self, output: Output) -> bytes:
        """The bytes that come before the values."""

    def footer(self, output: Output) -> bytes:
        """The bytes that come after the values."""
        return b""

    def write(self, output: Output, frames: Iterator[Field]) -> None:
        """Write the header, and stream the values after it."""
        if output.legend.channels:
            frames = (Field(frame.layout, channel) for frame in frames for channel in frame.values)
        self._stream(output, frames)

    def _is_fortran(self, grid: Geometry) -> bool:
        return self.keeps_array_axes or not grid.x_is_last

    def _stream(self, output: Output, frames: Iterator[Field]) -> None:
        dtype = output.dtype.newbyteorder(self.byte_order)
        stored = replace(output, geometry=output.geometry.as_exported, dtype=dtype)
        if output.legend.channels:
            stored = replace(stored, frames=len(output.legend.channels), frame_seconds=None)
        write_stream(
            output.path,
            output.comm,
            self.header(stored),
            frames,
            dtype,
            compress=output.path.name.lower().endswith(self.gzipped),
            fortran_order=self._is_fortran(output.geometry),
            footer=self.footer(stored),
        )


def in_slabs(pieces: Pieces, shape: Shape, axis: int, comm: Comm) -> Iterator[Field]:
    """A frame as consecutive slabs along an axis, which the ranks share. Collective."""
    step = comm.size * max(1, _SLAB_CELLS * shape[axis] // prod(shape))
    for start in range(0, shape[axis], step):
        own = (*shape[:axis], min(step, shape[axis] - start), *shape[axis + 1 :])
        box = list((layout := Layout.slabs(comm, own, axis)).box)
        if box[axis].stop:
            box[axis] = slice(start + box[axis].start, start + box[axis].stop)
        yield Field(layout, pieces(tuple(box)))


def with_x_last(frame: Field, geometry: Geometry) -> Field:
    """Reverse a medical image's axes, so that x runs along a picture's columns as in ITK."""
    if geometry.kind != "medical":
        return frame
    comm, shape = frame.layout.comm, frame.layout.shape
    slab = frame.redistribute(Layout.slabs(comm, shape, len(shape) - 1))
    return Field(Layout.slabs(comm, shape[::-1]), slab.values.swapaxes(-1, -len(shape)))
