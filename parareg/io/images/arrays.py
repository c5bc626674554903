"""Arrays that have no orientation: in memory, lazy, or in a .npy file."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import squeezed
from parareg.io.hdf5 import read_block
from parareg.io.images.handler import Output, RawHandler
from parareg.io.source import RGB, Legend, Source, Wanted, numbered, plain_geometry, sized
from parareg.spectral.field import Box, Shape
from parareg.spectral.ranks import Array


class Npy(RawHandler):
    """NumPy's own file, which keeps an array's axes and says nothing of its place."""

    keeps_array_axes = True

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Map the file into memory, so that a rank reads only its block."""
        with path.open("rb") as file:
            if file.read(6) != b"\x93NUMPY":
                raise InputError(f"{path} is not a .npy file; save it again with numpy.save")
        return sliced(path, lambda: nullcontext(np.load(path, mmap_mode="r")), wanted)

    def header(self, output: Output) -> bytes:
        """The bytes that come before values in Fortran order."""
        shape = output.geometry.shape
        shape = shape if output.frames == 1 else (*(*shape, 1)[:3], output.frames)
        header = io.BytesIO()
        described = {"descr": output.dtype.str, "fortran_order": True, "shape": shape}
        np.lib.format.write_array_header_1_0(header, described)
        return header.getvalue()


def open_array(name: object, array: Any, wanted: Wanted) -> Source:
    """Anything with a shape and a NumPy type that can be sliced."""
    return sliced(name, lambda: nullcontext(array), wanted)


def channel_axis_of(name: object, array: Any, wanted: Wanted) -> int | None:
    """The axis of an array's channels: as given, or else the last if it looks like colours."""
    shape, axis = tuple(array.shape or ()), wanted.channel_axis
    if len(shape) <= (wanted.ndim or 2):
        return None  # a grey image, which may be paired with one that has channels
    if axis is not None:
        if not -len(shape) <= axis < len(shape):
            raise InputError(
                f"--channel-axis {axis} is no axis of {name}, whose shape is {sized(shape)}"
            )
        return axis % len(shape)
    is_last = wanted.ndim == 2 and len(shape) == 3 and len(squeezed(shape)) == 3
    is_colour = array.dtype == np.uint8 and shape[-1] in (3, 4) and min(shape) > 1
    is_stack = len(shape) == 3 and np.size(wanted.spacing) == 3
    return len(shape) - 1 if (is_colour or (is_last and shape[-1] <= 4)) and not is_stack else None


def sliced(
    name: object, opened: Callable[[], AbstractContextManager[Any]], wanted: Wanted
) -> Source:
    """An array that is opened for each reading. Channels aside, a fourth axis counts frames."""
    with opened() as array:
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} holds {array.dtype}, not numbers")
        shape, axis = list(array.shape or ()), channel_axis_of(name, array, wanted)
        count = 1 if axis is None else shape.pop(axis)
        is_colour = count == 3 or (count == 4 and array.dtype == np.uint8)
    kept = _without_trailing_ones(name, tuple(shape))
    geometry = plain_geometry(name, kept[:3], wanted.spacing)

    def blocks(box: Box, frames: Sequence[int]) -> Iterator[Array]:
        sides = iter(box)
        place = [slice(0, 1) if size == 1 else next(sides) for size in kept[:3]]
        with opened() as array:
            for frame in frames:
                index = [*place, slice(frame, frame + 1), *[slice(0, 1)] * 32][: len(shape)]
                if axis is not None:
                    index.insert(axis, slice(0, count))
                block = np.moveaxis(read_block(array, tuple(index)), axis or 0, 0)
                yield block.reshape([count] * (count > 1) + [s.stop - s.start for s in box])

    legend = Legend(samples=(*RGB, "3")[:count] if is_colour else numbered(count))
    given = None if wanted.spacing is None else "--spacing"
    return Source(geometry, blocks, prod(kept[3:]), legend=legend, sized_by=given, in_pieces=True)


def _without_trailing_ones(name: object, shape: Shape) -> Shape:
    while len(shape) > 3 and shape[-1] == 1:
        shape = shape[:-1]
    if len(shape) > 4:
        raise InputError(f"{name} is not a 2D or 3D image: it has {len(shape)} axes")
    return shape
