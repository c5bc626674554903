"""Images and displacement fields written for other tools. Every call is collective."""

import io
import os
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.drafts import check_writable, write_bytes
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import write_file
from parareg.io.images import split_dataset, suffix_of
from parareg.io.images.stream import write_stream
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, Comm, anywhere, extent, on_root

_HDF5, _PICTURES = (".h5", ".hdf5", ".hdf"), (".png", ".jpg", ".jpeg")
_SERIES = (".nii", ".nii.gz", ".mgz", ".npy")
_WRITABLE = (*_SERIES, *_PICTURES, ".tif", ".tiff", ".nrrd", ".mha", *_HDF5)
# The types of the formats that do not hold all, from the narrowest.
_TYPES = {".png": ("u1", "u2"), ".jpg": ("u1",), ".jpeg": ("u1",), ".mgz": ("u1", "i2", "i4", "f4")}


def check_output(
    name: str | os.PathLike[str],
    geometry: Geometry,
    comm: Comm,
    *,
    frames: int = 1,
    labels: bool = False,
) -> None:
    """Refuse, before any work, an output that cannot be written or cannot hold the image."""
    path, _ = split_dataset(name)
    suffix = suffix_of(path)
    if suffix not in _WRITABLE:
        raise InputError(f"cannot write {path}: its name must end in one of {', '.join(_WRITABLE)}")
    if frames > 1 and suffix not in _SERIES:
        raise InputError(f"{path} cannot hold a series; write {' or '.join(_SERIES)}")
    if geometry.ndim == 3 and suffix in _PICTURES:
        raise InputError(f"{path} cannot hold a 3D image; write .nii.gz or .tif")
    if labels and suffix in (".jpg", ".jpeg"):
        raise InputError(f"JPEG would change the labels in {path}; write .png")
    if suffix in _HDF5 and on_root(comm, path.exists):
        raise InputError(f"{path} exists, and its other datasets would be lost; name a new file")
    check_writable(path, comm)


def warped_suffix(geometry: Geometry, dtype: np.dtype[Any]) -> str:
    """The extension of a lossless file like the one that `geometry` came from."""
    if geometry.kind != "picture":
        return ".nii.gz"
    return ".png" if geometry.ndim == 2 and dtype in (np.uint8, np.uint16) else ".tif"


def write_displacement(path: Path, field: Field, geometry: Geometry) -> None:
    """Write a (d, ...) field of LPS millimetres as ITK and ANTs read it."""
    dtype = field.values.dtype
    header = _nifti_header(geometry, dtype, 1, 1.0, vectors=True)
    components = (Field(field.layout, component) for component in field.values)
    _stream(path, field.layout.comm, header, components, dtype, geometry)


def write_image(name: str | os.PathLike[str], field: Field, geometry: Geometry) -> None:
    """Write an image in the format that its name gives. No value is changed to fit."""
    write_series(name, [field], 1, geometry)


def write_series(
    name: str | os.PathLike[str],
    frames: Iterable[Field],
    count: int,
    geometry: Geometry,
    frame_seconds: float = 1.0,
) -> None:
    """Write `count` frames, holding one at a time."""
    path, member = split_dataset(name)
    suffix, rest = suffix_of(path), iter(frames)
    first = next(rest)
    comm, dtype = first.layout.comm, _type_for(path, first)
    if first.components and (suffix not in (*_PICTURES, ".tif", ".tiff") or geometry.ndim == 3):
        raise InputError(f"{path} cannot hold colours; write a 2D .png or .tif")
    if suffix in _HDF5:
        placed = {member or "image": {"voxel_to_world": geometry.matrix}}
        write_file(path, comm, dict.fromkeys(placed, first), attributes=placed, arrays={}, texts={})
    elif suffix in _PICTURES or (suffix in (".tif", ".tiff") and geometry.ndim == 2):
        write_bytes(path, _picture(first.gather().astype(dtype), suffix), comm)
    elif suffix in (".tif", ".tiff"):
        from parareg.io.images.headers import write_tiff_stack

        write_tiff_stack(path, first)
    else:
        if suffix in (".nii", ".nii.gz"):
            header = _nifti_header(geometry, dtype, count, frame_seconds)
        else:
            from parareg.io.images.headers import HEADERS

            dtype = dtype.newbyteorder(">" if suffix == ".mgz" else "<")
            header = HEADERS[suffix](geometry, dtype, count)
        checked = (_fitting(path, frame, dtype) for frame in rest)
        _stream(path, comm, header, chain([first], checked), dtype, geometry)


def _stream(
    path: Path,
    comm: Comm,
    header: bytes,
    frames: Iterator[Field],
    dtype: np.dtype[Any],
    geometry: Geometry,
) -> None:
    suffix = suffix_of(path)
    # A picture's fastest axis is its last, and ITK's first. NumPy keeps the array's own axes.
    fortran_order = geometry.kind != "picture" or suffix == ".npy"
    compress = suffix in (".nii.gz", ".mgz")
    write_stream(path, comm, header, frames, dtype, compress=compress, fortran_order=fortran_order)


def _nifti_header(
    geometry: Geometry, dtype: np.dtype[Any], frames: int, seconds: float, *, vectors: bool = False
) -> bytes:
    from parareg.io.nifti_header import header_for

    header = header_for(geometry, dtype, frames, vectors=vectors)
    if frames > 1:
        header["pixdim"][4], header["xyzt_units"] = seconds, header["xyzt_units"] & 7 | 8
    return bytes(header.binaryblock) + bytes(4)


def _type_for(path: Path, field: Field) -> np.dtype[Any]:
    """The field's own type, or else the narrowest of the format's that holds its values."""
    own, types = field.values.dtype, [np.dtype(t) for t in _TYPES.get(suffix_of(path), ())]
    if not types or own in types:
        return own
    if own.kind == "f" and np.float32 in types:
        return np.dtype(np.float32)
    dtype = next((dtype for dtype in types if _fits(field, dtype)), types[-1])
    _fitting(path, field, dtype)
    return dtype


def _fitting(path: Path, field: Field, dtype: np.dtype[Any]) -> Field:
    if field.values.dtype.kind + dtype.kind != "ff" and not _fits(field, dtype):
        low, high = extent(field.layout.comm, field.values)
        raise InputError(
            f"{path} cannot hold {field.values.dtype} values from {low:g} to {high:g} unchanged; "
            "write .nii.gz or .tif"
        )
    return field


def _fits(field: Field, dtype: np.dtype[Any]) -> bool:
    with np.errstate(invalid="ignore"):
        return not anywhere(field.layout.comm, (field.values.astype(dtype) != field.values).any())


def _picture(values: Array, suffix: str) -> bytes:
    pixels, encoded = values if values.ndim == 2 else np.moveaxis(values, 0, -1), io.BytesIO()
    if suffix in _PICTURES:
        from PIL import Image

        picture = Image.fromarray(pixels)
        if suffix == ".png":
            picture.save(encoded, "PNG")
        else:
            picture.convert("L" if values.ndim == 2 else "RGB").save(encoded, "JPEG", quality=95)
    else:
        import tifffile

        tifffile.imwrite(encoded, pixels)
    return encoded.getvalue()
