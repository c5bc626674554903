"""NIfTI and Analyze files."""

from math import isfinite, prod
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io import nifti_fields as fields
from parareg.io.geometry import Geometry
from parareg.io.images.handler import RawHandler
from parareg.io.images.raw import raw_source, unpacking
from parareg.io.nifti_header import geometry_of, header_for
from parareg.io.source import Source, Wanted, check_shape
from parareg.spectral.field import Shape

_SECONDS = {16: 1e-3, 24: 1e-6}  # per millisecond and microsecond, by their unit codes


class Nifti(RawHandler):
    """NIfTI-1, NIfTI-2 and Analyze are read, and NIfTI-1 is written."""

    gzipped = (".gz",)

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open a single file, or either of a header and image pair."""
        start = _start_of(path)
        single = b"n+" in (start[4:6], start[344:346]) and fields.length_of(start)
        header_path = path if single else _sibling(path, ".img", ".hdr")
        data_path = path if single else _sibling(path, ".hdr", ".img")
        start = start if header_path == path else _start_of(header_path)
        length = fields.length_of(start)
        if not (length or (header_path != data_path and fields.is_analyze(start))):
            raise InputError(f"{header_path} is not a NIfTI file, or is truncated; export it again")
        header, order = fields.unpacked(start)
        shape = _shape(path, header["dim"].tolist())
        if header["datatype"] not in fields.TYPES:
            raise InputError(
                f"{path} has the data type {header['datatype']}, which is unknown or not read; "
                "save it as integers or floating point"
            )
        warnings: list[str] = []
        geometry = geometry_of(path, header, shape[:3], warnings)
        offset = max(
            int(_finite(header["vox_offset"])), (length or 0) + 4 if header_path == data_path else 0
        )
        slope, intercept = (_finite(header.get(name, 0)) for name in ("scl_slope", "scl_inter"))
        dtype = np.dtype(fields.TYPES[header["datatype"]]).newbyteorder(order)
        scaling = (slope, intercept) if slope else (1, 0)
        source = raw_source(data_path, geometry, dtype, offset, prod(shape[3:]), scaling)
        source.warnings, source.frame_seconds = warnings, frame_seconds(header)
        return source

    def header(
        self, geometry: Geometry, dtype: np.dtype[Any], frames: int, frame_seconds: float
    ) -> bytes:
        """The header of a single file."""
        return header_for(geometry, dtype, frames, frame_seconds)


def frame_seconds(header: Any) -> float:
    """The time between the frames of a series."""
    return _SECONDS.get(int(header.get("xyzt_units", 0)) & 56, 1.0) * _finite(header["pixdim"][4])


def _shape(path: Path, dim: list[int]) -> Shape:
    """An axis of length 0, which converters leave behind, counts as one of length 1, as in ITK."""
    if not 1 <= dim[0] <= 7:
        raise ValueError(f"it claims {dim[0]} axes")
    shape = (*dim[1:3], *(max(size, 1) for size in dim[3:]))[: dim[0]]
    check_shape(path, shape[:3])
    if prod(shape[4:]) != 1:
        raise InputError(f"{path} holds vectors, as a displacement field does; give an image")
    return shape


def _finite(value: Any) -> float:
    return float(value) if isfinite(value) else 0.0


def _start_of(path: Path) -> bytes:
    with unpacking(path) as stream:
        return stream.read(fields.NIFTI_2)


def _sibling(path: Path, suffix: str, other: str) -> Path:
    """The other file of a pair, in the same case, if `path` has `suffix`. One may be packed."""
    name = path.name
    stem, packing = (name[:-3], name[-3:]) if name.lower().endswith(".gz") else (name, "")
    if not stem.lower().endswith(suffix):
        return path
    plain = stem[:-4] + (other.upper() if stem[-4:].isupper() else other)
    candidates = [path.with_name(plain + ending) for ending in (packing, "", ".gz")]
    return next(filter(Path.exists, candidates), candidates[0])
