"""Images and displacement fields written for other tools. Every call is collective."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.atomic import check_writable, write_bytes
from parareg.io.geometry import Calibration, Geometry
from parareg.io.hdf5 import write_file
from parareg.io.images import split_dataset, suffix_of
from parareg.io.images.parts import is_averaged
from parareg.io.images.stream import write_stream
from parareg.io.nifti_header import header_for
from parareg.io.source import Legend, colour_names
from parareg.spectral.field import Box, Field, Layout
from parareg.spectral.ranks import Array, Comm, anywhere, extent, on_root

ZARR, TIFF, PICTURES = ".zarr", (".tif", ".tiff"), (".png", ".jpg", ".jpeg")
_HDF5, _FOUR_AXES = (".h5", ".hdf5", ".hdf"), (".nii", ".nii.gz", ".mgz", ".npy")
_SERIES = (*_FOUR_AXES, *TIFF, ZARR)
_WRITABLE = (*_SERIES, *PICTURES, ".nrrd", ".mha", *_HDF5)
# The types of the formats that do not hold all, from the narrowest.
_TYPES = {".png": ("u1", "u2"), ".jpg": ("u1",), ".jpeg": ("u1",), ".mgz": ("u1", "i2", "i4", "f4")}
_GREY = Legend()


def check_output(
    name: str | os.PathLike[str],
    geometry: Geometry,
    comm: Comm,
    *,
    frames: int = 1,
    labels: bool = False,
    channels: int = 0,
) -> None:
    """Refuse, before any work, an output that cannot be written or cannot hold the image."""
    path, member = split_dataset(name)
    suffix = suffix_of(path)
    if suffix not in _WRITABLE or (member and suffix not in _HDF5):
        raise InputError(f"cannot write {name}: its name must end in one of {', '.join(_WRITABLE)}")
    if frames > 1 and suffix not in _SERIES:
        raise InputError(f"{path} cannot hold a series; write one of {', '.join(_SERIES)}")
    if channels and suffix not in (*TIFF, ZARR, *(_FOUR_AXES if frames == 1 else ())):
        raise InputError(f"{path} cannot hold {channels} channels; write .tif or .ome.zarr")
    if geometry.ndim == 3 and suffix in PICTURES:
        raise InputError(f"{path} cannot hold a 3D image; write .nii.gz or .tif")
    if labels and suffix in (".jpg", ".jpeg"):
        raise InputError(f"JPEG would change the labels in {path}; write .png")
    if suffix in _HDF5 and on_root(comm, path.exists):
        raise InputError(f"{path} exists, and its other datasets would be lost; name a new file")
    if suffix == ZARR:
        from parareg.io.images.ome_zarr_writer import check_store

        check_store(path, geometry, comm)
    else:
        check_writable(path, comm)


def holds_samples(suffix: str, legend: Legend) -> bool:
    """Whether a format can keep an image's colours or stains apart."""
    is_picture = len(legend.samples) <= 4 and not is_averaged(legend.samples)
    return suffix in (*TIFF, ZARR) or (suffix in PICTURES and is_picture)


def warped_suffix(geometry: Geometry, dtype: np.dtype[Any], frames: int = 1) -> str:
    """The extension of a lossless file like the one that `geometry` came from."""
    if not geometry.x_is_last:
        return ".nii.gz"
    if geometry.kind == "microscopy":
        return ".ome.zarr"
    is_plain = geometry.ndim == 2 and frames == 1 and not geometry.calibration
    return ".png" if is_plain and dtype in (np.uint8, np.uint16) else ".tif"


def write_warped(folder: Path, field: Field, geometry: Geometry) -> None:
    """Write a result's warped image. A PNG cannot state a voxel size, so a TIFF may join it."""
    grids = geometry, replace(geometry, calibration=None)
    for suffix in dict.fromkeys(warped_suffix(grid, field.values.dtype) for grid in grids):
        write_image(folder / f"warped{suffix}", field, geometry)


def write_displacement(path: Path, field: Field, geometry: Geometry) -> None:
    """Write a (d, ...) field of LPS millimetres as ITK and ANTs read it."""
    dtype = field.values.dtype
    header = header_for(geometry, dtype, vectors=True)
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
    legend: Legend = _GREY,
) -> None:
    """Write `count` frames, holding one at a time. `legend` says what their components are."""
    path, member = split_dataset(name)
    suffix, rest = suffix_of(path), iter(frames)
    first = next(rest)
    comm, dtype = first.layout.comm, _type_for(path, first)
    if first.components != ((len(legend.names),) if legend.names else ()):
        legend = replace(legend, channels=(), samples=colour_names(sum(first.components)))
    if legend.samples and not holds_samples(suffix, legend):
        raise InputError(f"{path} cannot hold these colours; write .tif or .ome.zarr")
    every = chain([first], (_fitting(path, frame, dtype) for frame in rest))
    if suffix == ZARR:
        from parareg.io.images.ome_zarr_writer import write_store

        pieces = (lambda box, frame=frame: _piece(frame, box) for frame in every)
        write_store(path, comm, pieces, count, geometry, dtype, legend, frame_seconds)
    elif suffix in TIFF:
        from parareg.io.images.tiff_writer import write_tiff

        shape = (count, *geometry.shape[:: -1 if geometry.kind == "medical" else 1])
        upright = (_x_last(frame, geometry) for frame in every)
        write_tiff(path, comm, upright, shape, dtype, legend, _voxel_size(geometry), frame_seconds)
    elif suffix in PICTURES:
        from parareg.io.images.pictures import encoded

        write_bytes(path, encoded(_x_last(first, geometry).gather().astype(dtype), suffix), comm)
    elif suffix in _HDF5:
        placed = {member or "image": {"voxel_to_world": geometry.as_exported.matrix}}
        write_file(path, comm, dict.fromkeys(placed, first), attributes=placed, arrays={}, texts={})
    else:
        if legend.channels:  # on the fourth axis
            every = chain(Field(first.layout, channel) for channel in first.values)
            count = len(legend.channels)
        dtype = dtype.newbyteorder(">" if suffix == ".mgz" else "<")
        header = _header(suffix, geometry.as_exported, dtype, count, frame_seconds)
        _stream(path, comm, header, every, dtype, geometry)


def _header(suffix: str, grid: Geometry, dtype: np.dtype[Any], count: int, seconds: float) -> bytes:
    if suffix == ".mgz":
        from parareg.io.images import mgh

        return mgh.header(grid, dtype, count)
    if suffix == ".npy":
        from parareg.io.images.arrays import npy_header

        return npy_header(grid, dtype, count)
    if suffix in (".nrrd", ".mha"):
        from parareg.io.images.nrrd_meta import meta_header, nrrd_header

        return (nrrd_header if suffix == ".nrrd" else meta_header)(grid, dtype)
    return header_for(grid, dtype, count, seconds)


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
    fortran_order = not geometry.x_is_last or suffix == ".npy"
    compress = suffix in (".nii.gz", ".mgz")
    write_stream(path, comm, header, frames, dtype, compress=compress, fortran_order=fortran_order)


def _piece(frame: Field, box: Box) -> Array:
    return frame.fetch([np.arange(side.start, side.stop) for side in box])


def _x_last(frame: Field, geometry: Geometry) -> Field:
    """A medical image's axes reversed, so that x runs along a picture's columns as in ITK."""
    if geometry.kind != "medical":
        return frame
    comm, shape = frame.layout.comm, geometry.shape
    slab = frame.redistribute(Layout.slabs(comm, shape, len(shape) - 1))
    return Field(Layout.slabs(comm, shape[::-1]), slab.values.swapaxes(-1, -len(shape)))


def _voxel_size(geometry: Geometry) -> Calibration | None:
    """Along the axes of the TIFF file."""
    if geometry.kind == "medical":
        return Calibration(geometry.spacing[::-1], "mm")
    return geometry.calibration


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
