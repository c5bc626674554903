"""FreeSurfer's MGH and MGZ files."""

import struct
from math import prod
from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import MGHHeader, MGHImage

from parareg.errors import InputError
from parareg.io.geometry import RAS_TO_LPS
from parareg.io.images.handler import Output, RawHandler
from parareg.io.images.raw import raw_source, unpacking
from parareg.io.nifti_header import file_axes, geometry_at
from parareg.io.source import Source, Wanted, check_shape
from parareg.io.units import frame_interval

_DATA_OFFSET, _HEADER_BYTES = 284, 90
# FreeSurfer keeps an intent above the version's lowest byte: unknown, intensities, labels or shape.
_IMAGE_INTENTS, _WARP_INTENTS = (0xFFFF, 0, 1, 2), (3, 4)


class Mgh(RawHandler):
    """A big-endian header, values and a footer, which an MGZ file compresses."""

    byte_order = ">"
    gzipped = (".mgz",)

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open a volume or a series."""
        with unpacking(path) as stream:
            block = stream.read(_DATA_OFFSET)
        if len(block) < _DATA_OFFSET or block[0] or block[3] != 1:
            raise InputError(f"{path} is not an MGH file, or is truncated; export it again")
        if (intent := int.from_bytes(block[1:3])) not in _IMAGE_INTENTS:
            held = "a warp of FreeSurfer's" if intent in _WARP_INTENTS else f"the intent {intent}"
            raise InputError(f"{path} holds {held}, which is not read; give an image")
        header = MGHHeader(block[:_HEADER_BYTES], check=False)
        *sides, frames = map(int, header["dims"])
        check_shape(path, tuple(sides))
        try:
            dtype = header.get_data_dtype()
        except KeyError:
            raise InputError(
                f"{path} has the data type {header['type']}, which is not read; "
                "save it as integers or floating point"
            ) from None
        geometry = geometry_at(tuple(sides), RAS_TO_LPS @ header.get_affine())
        source = raw_source(path, geometry, dtype, _DATA_OFFSET, max(frames, 1))
        if frames > 1:
            with unpacking(path) as stream:
                stream.seek(_DATA_OFFSET + prod(sides) * frames * dtype.itemsize)
                (milliseconds,) = struct.unpack(">f", stream.read(4).ljust(4, b"\0"))
            source.frame_seconds = frame_interval(milliseconds, "ms")
        return source

    def header(self, output: Output) -> bytes:
        """The bytes that come before the values."""
        shape, placement = file_axes(output.geometry)
        shape = (*(*shape, 1)[:3], output.frames)[: 3 + (output.frames > 1)]
        nothing = np.broadcast_to(np.zeros((), output.dtype), shape)
        block = MGHImage(nothing, RAS_TO_LPS @ placement).header.binaryblock
        return bytes(block[:_HEADER_BYTES]).ljust(_DATA_OFFSET, b"\0")

    def footer(self, output: Output) -> bytes:
        """The repetition time, followed by four parameters of the scan that are not known."""
        return struct.pack(">f16x", 1e3 * (output.frame_seconds or 0))
