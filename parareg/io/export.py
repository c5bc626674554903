"""Images and displacement fields written for other tools. Every call is collective."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images.formats import Format, output_format, split_dataset, written_suffixes
from parareg.io.images.handler import Output, Pieces, in_slabs
from parareg.io.images.parts import is_averaged
from parareg.io.images.stream import write_stream
from parareg.io.lazy import Lazy
from parareg.io.nifti_header import header_for
from parareg.io.source import Legend, colour_names
from parareg.spectral.field import Box, Field
from parareg.spectral.ranks import Array, Comm, agreed, anywhere, extent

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
    path, found = split_dataset(name)[0], output_format(name)
    _require_room(path, found, geometry, frames, channels)
    if labels and found.lossy:
        raise InputError(f"{found.name} would change the labels in {path}; write .png")
    found.handler.check(path, geometry, comm)


def holds_samples(name: str | os.PathLike[str], legend: Legend) -> bool:
    """Whether an output of this name can keep an image's colours or stains apart."""
    are_colours = len(legend.samples) <= 4 and not is_averaged(legend.samples)
    return output_format(name).samples in ("yes", "colours" if are_colours else "yes")


def is_rounded(name: str | os.PathLike[str], *, picture: bool) -> bool:
    """Whether an output of this name gets interpolated values in the image's own type."""
    return output_format(name).rounds in ("everything", "pictures" if picture else "everything")


def takes_pieces(name: str | os.PathLike[str], *, slabs: bool = False) -> bool:
    """Whether `write_pieces` can write an output of this name in boxes, or perhaps in `slabs`."""
    taken = output_format(name).pieces
    return taken == "boxes" or (slabs and taken == "slabs")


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
    components = (Field(field.layout, component) for component in field.values)
    _write_vectors(path, components, geometry, field.values.dtype, field.layout.comm)


def write_image(name: str | os.PathLike[str], field: Field, geometry: Geometry) -> None:
    """Write an image in the format that its name gives. No value is changed to fit."""
    write_series(name, [field], 1, geometry)


def write_series(
    name: str | os.PathLike[str],
    frames: Iterable[Field],
    count: int,
    geometry: Geometry,
    frame_seconds: float | None = None,
    legend: Legend = _GREY,
) -> None:
    """Write `count` frames, holding one at a time. `legend` says what their components are."""
    (path, part), found, rest = split_dataset(name), output_format(name), iter(frames)
    first = next(rest)
    dtype = _type_for(path, found, first)
    if first.components != ((len(legend.names),) if legend.names else ()):
        legend = replace(legend, channels=(), samples=colour_names(sum(first.components)))
    if legend.samples and not holds_samples(name, legend):
        raise InputError(f"{path} cannot hold these colours; write .tif or .ome.zarr")
    _require_room(path, found, geometry, count, len(legend.channels))
    output = Output(path, part, first.layout.comm, geometry, dtype, count, frame_seconds, legend)
    found.handler.write(output, chain([first], (_fitting(path, frame, dtype) for frame in rest)))


def write_pieces(
    name: str | os.PathLike[str],
    comm: Comm,
    frames: Iterable[Pieces],
    count: int,
    geometry: Geometry,
    dtype: np.dtype[Any],
    legend: Legend,
    frame_seconds: float | None,
) -> None:
    """Write `count` frames that are too large to hold, a box at a time."""
    output = Output(*split_dataset(name), comm, geometry, dtype, count, frame_seconds, legend)
    output_format(name).handler.write_pieces(output, frames)


def write_large(path: Path, field: Lazy, comm: Comm) -> None:
    """Write a grey image or a displacement that is too large to hold."""
    grid = field.geometry

    def pieces(box: Box) -> Array:
        with agreed(comm):
            values = field.piece(box)
        return values if field.components else values[None]

    if not field.components:
        write_pieces(path, comm, [pieces], 1, grid, field.dtype, _GREY, None)
        return
    slabs = (
        Field(slab.layout, slab.values[component])
        for component in range(grid.ndim)
        for slab in in_slabs(pieces, grid.shape, 0 if grid.x_is_last else grid.ndim - 1, comm)
    )
    _write_vectors(path, slabs, grid, field.dtype, comm)


def _write_vectors(
    path: Path, parts: Iterable[Field], geometry: Geometry, dtype: np.dtype[Any], comm: Comm
) -> None:
    header, packed = header_for(geometry, dtype, vectors=True), path.suffix.lower() == ".gz"
    write_stream(
        path, comm, header, parts, dtype, compress=packed, fortran_order=not geometry.x_is_last
    )


def _require_room(
    path: Path, found: Format, geometry: Geometry, frames: int, channels: int
) -> None:
    """Refuse a format that lacks one of the image's axes, and name the formats that have it."""
    ways = ("yes",) if frames > 1 else ("yes", "instead of frames")
    needs: list[tuple[object, str, Callable[[Format], bool]]] = [
        (frames > 1, "a series", lambda each: each.series),
        (channels, f"{channels} channels", lambda each: each.channels in ways),
        (geometry.ndim == 3, "a 3D image", lambda each: each.volumes),
    ]
    for is_needed, what, serves in needs:
        if is_needed and not serves(found):
            raise InputError(f"{path} cannot hold {what}; write one of {written_suffixes(serves)}")


def _type_for(path: Path, found: Format, field: Field) -> np.dtype[Any]:
    """The field's own type, or else the narrowest of the format's types that holds its values."""
    own, types = field.values.dtype, [np.dtype(each) for each in found.types]
    if own.kind == "c" and not found.complex:
        suffixes = written_suffixes(lambda each: each.complex)
        raise InputError(f"{path} cannot hold complex values; write one of {suffixes}")
    if not types or own in types:
        return own
    if own.kind == "f" and np.float32 in types:
        return np.dtype(np.float32)
    dtype = next((dtype for dtype in types if _fits(field, dtype)), types[-1])
    _fitting(path, field, dtype)
    return dtype


def _fitting(path: Path, field: Field, dtype: np.dtype[Any]) -> Field:
    if field.values.dtype.kind + dtype.kind not in ("ff", "cc") and not _fits(field, dtype):
        low, high = extent(field.layout.comm, field.values)
        raise InputError(
            f"{path} cannot hold {field.values.dtype} values from {low:g} to {high:g} unchanged; "
            "write .nii.gz or .tif"
        )
    return field


def _fits(field: Field, dtype: np.dtype[Any]) -> bool:
    with np.errstate(invalid="ignore"):
        return not anywhere(field.layout.comm, (field.values.astype(dtype) != field.values).any())
