"""FreeSurfer's MGH and MGZ files."""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer.mghformat import MGHHeader, MGHImage

from parareg.errors import InputError
from parareg.io.geometry import RAS_TO_LPS, Geometry
from parareg.io.images.handler import RawHandler
from parareg.io.images.raw import raw_source, unpacking
from parareg.io.nifti_header import file_axes, geometry_at
from parareg.io.source import Source, Wanted, check_shape

_DATA_OFFSET, _HEADER_BYTES = 284, 90


class Mgh(RawHandler):
    """A big-endian header and values, which an MGZ file compresses."""

    byte_order = ">"
    gzipped = (".mgz",)

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open a volume or a series."""
        with unpacking(path) as stream:
            block = stream.read(_DATA_OFFSET)
        if block[:4] != b"\0\0\0\1" or len(block) < _DATA_OFFSET:
            raise InputError(f"{path} is not an MGH file, or is truncated; export it again")
        header = MGHHeader(block[:_HEADER_BYTES], check=False)
        *sides, frames = map(int, header["dims"])
        check_shape(path, tuple(sides))
        geometry = geometry_at(tuple(sides), RAS_TO_LPS @ header.get_affine())
        return raw_source(path, geometry, header.get_data_dtype(), _DATA_OFFSET, max(frames, 1))

    def header(
        self, geometry: Geometry, dtype: np.dtype[Any], frames: int, frame_seconds: float
    ) -> bytes:
        """The bytes that come before the values."""
        shape, placement = file_axes(geometry)
        shape = (*(*shape, 1)[:3], frames)[: 3 + (frames > 1)]
        nothing = np.broadcast_to(np.zeros((), dtype), shape)
        block = MGHImage(nothing, RAS_TO_LPS @ placement).header.binaryblock
        return bytes(block[:_HEADER_BYTES]).ljust(_DATA_OFFSET, b"\0")
