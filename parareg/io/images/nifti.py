"""Readers of NIfTI, Analyze and MGH files, which stream so that a rank keeps only its slab."""

import os
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from isal import igzip
from nibabel.analyze import AnalyzeHeader
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from parareg.errors import InputError
from parareg.io.geometry import RAS_TO_LPS, Geometry
from parareg.io.nifti_header import geometry_at, geometry_of
from parareg.io.source import Source, check_holds, check_shape
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array

MGH_DATA_OFFSET = 284
_CHUNK_BYTES = 1 << 22
_SECONDS = {16: 1e-3, 24: 1e-6}  # per millisecond and microsecond, by their unit codes


def open_nifti(path: Path) -> Source:
    """A single file, or either of a header and image pair."""
    header_path, data_path = _sibling(path, ".img", ".hdr"), _sibling(path, ".hdr", ".img")
    with _stream(header_path) as stream:
        block = stream.read(Nifti2Header.sizeof_hdr)
    kind: Any
    for kind in (Nifti2Header, Nifti1Header, AnalyzeHeader):
        if kind.may_contain_header(block) and (
            kind is not AnalyzeHeader or header_path != data_path
        ):
            header = kind(block[: kind.sizeof_hdr], check=False)
            break
    else:
        raise InputError(f"{header_path} is not a NIfTI file, or is truncated; export it again")
    shape = tuple(map(int, header["dim"][1 : 1 + int(header["dim"][0])]))
    check_shape(path, shape[:3])
    if prod(shape[4:]) != 1:
        raise InputError(f"{path} holds vectors, as a displacement field does; give an image")
    warnings: list[str] = []
    geometry = geometry_of(path, header, shape[:3], warnings)
    offset = max(int(header["vox_offset"]), kind.sizeof_hdr + 4 if header_path == data_path else 0)
    source = _raw_source(
        data_path,
        geometry,
        header.get_data_dtype(),
        offset,
        prod(shape[3:]),
        header.get_slope_inter(),
    )
    source.warnings = warnings
    unit = _SECONDS.get(int(header.get("xyzt_units", 0)) & 56, 1.0)
    source.frame_seconds = unit * float(header["pixdim"][4])
    return source


def open_mgh(path: Path) -> Source:
    """FreeSurfer's format."""
    with _stream(path) as stream:
        block = stream.read(MGH_DATA_OFFSET)
    if block[:4] != b"\0\0\0\1" or len(block) < MGH_DATA_OFFSET:
        raise InputError(f"{path} is not an MGH file, or is truncated; export it again")
    header = MGHHeader(block[:90], check=False)
    *sides, frames = map(int, header["dims"])
    check_shape(path, tuple(sides))
    geometry = geometry_at(tuple(sides), RAS_TO_LPS @ header.get_affine())
    return _raw_source(
        path, geometry, header.get_data_dtype(), MGH_DATA_OFFSET, frames, (None, None)
    )


def _raw_source(
    path: Path,
    geometry: Geometry,
    dtype: np.dtype[Any],
    offset: int,
    frames: int,
    scaling: tuple[float | None, float | None],
) -> Source:
    """Frames in Fortran order, one after another from `offset`."""
    *across, depth = geometry.shape
    plane = prod(across) * dtype.itemsize
    end = offset + max(frames, 1) * depth * plane
    check_holds(path, end)
    check_holds(path, end, _length(path, end))
    slope, intercept = scaling

    def blocks(box: Box) -> Iterator[Array]:
        planes = box[-1].stop - box[-1].start
        with _stream(path) as stream:
            for frame in range(frames):
                stream.seek(offset + (frame * depth + box[-1].start) * plane)
                raw = np.empty(planes * plane, np.uint8)
                for start in range(0, raw.size, _CHUNK_BYTES):
                    part = raw[start : start + _CHUNK_BYTES]
                    part[:] = np.frombuffer(stream.read(part.size), np.uint8)
                if frame == frames - 1 and box[-1].stop == depth:
                    while stream.read(_CHUNK_BYTES):  # gzip's checksum comes at the end
                        pass
                block = raw.view(dtype).reshape(planes, *across[::-1]).T
                if dtype.names:
                    block = np.stack([block[colour] for colour in dtype.names])
                elif slope is not None and (slope, intercept) != (1, 0):
                    block = block * np.float64(slope) + (intercept or 0)
                yield block

    return Source(geometry, blocks, frames, slab_axis=geometry.ndim - 1)


def _length(path: Path, expected: int) -> int:
    """How many bytes a file unpacks to, counting no further than `expected`."""
    with _stream(path) as stream:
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


def _stream(path: Path) -> IO[bytes]:
    """The file's bytes, unpacked if they are gzip's, whatever its name says."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return cast("IO[bytes]", igzip.open(path, "rb")) if packed else path.open("rb")


def _sibling(path: Path, suffix: str, other: str) -> Path:
    """The other file of a pair, in the same case, if `path` has `suffix`."""
    name = path.name
    stem, packing = (name[:-3], name[-3:]) if name.lower().endswith(".gz") else (name, "")
    if not stem.lower().endswith(suffix):
        return path
    return path.with_name(stem[:-4] + (other.upper() if stem[-4:].isupper() else other) + packing)
