"""NRRD and MetaImage: read through the optional SimpleITK, and written as raw values."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images.handler import Output, RawHandler
from parareg.io.images.nrrd_header import (
    as_list,
    further_axes,
    oriented_lines,
    segment_lines,
    space_unit,
)
from parareg.io.images.objects import itk_frame_seconds, itk_placement
from parareg.io.itk import simple_itk
from parareg.io.nifti_header import file_axes, geometry_at
from parareg.io.source import Source, Wanted, check_holds, check_shape
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array

_C_TYPES = {
    "i1": "char",
    "i2": "short",
    "i4": "int",
    "i8": "long_long",
    "f4": "float",
    "f8": "double",
}


class _ReadByItk(RawHandler):
    """The reader that NRRD and MetaImage share."""

    def open(self, path: Path, wanted: Wanted) -> Source:
        """ITK reads only a rank's slab where the file allows it."""
        sitk = simple_itk(path)
        with path.open("rb") as file:
            header = re.split(rb"\r?\n\r?\n", file.read(1 << 20))[0].decode(errors="replace")
        is_nrrd = header.startswith("NRRD")
        reader = sitk.ImageFileReader()
        reader.SetImageIO("NrrdImageIO" if is_nrrd else "MetaImageIO")
        stand_in = as_list(header, path) if is_nrrd else None
        with _pointed(reader, path, stand_in):
            reader.ReadImageInformation()
        size, samples = reader.GetSize(), reader.GetNumberOfComponents()
        if prod(size[4:]) > 1:
            raise InputError(f"{path} has {len(size)} axes; save one volume or series of it")
        check_shape(path, size[:3])
        if not re.search(r"(?im)^(data ?file:|ElementDataFile *= *+(?!LOCAL))", header):
            check_holds(path, prod(size) * samples)
        is_bytes = reader.GetPixelID() == sitk.sitkVectorUInt8
        is_complex = reader.GetPixelID() in (sitk.sitkComplexFloat32, sitk.sitkComplexFloat64)
        samples = 1 if is_complex else samples
        axes = further_axes(
            path, header if is_nrrd else "", size, samples,
            is_bytes=is_bytes, oriented=wanted.oriented,
        )  # fmt: skip
        is_listed = samples > 1 and not axes.legend.samples
        placement = itk_placement(reader.GetDirection(), reader.GetSpacing(), reader.GetOrigin())
        if is_nrrd:
            placement[:3] *= space_unit(path, header)
        geometry = geometry_at(size[:3], placement)
        last = max(axis for axis, side in enumerate(size[:3]) if side > 1)

        def read(box: Box, frame: int) -> Array:
            start, extent = [0] * len(size), [*size[:3], 1, 1][: len(size)]
            start[last], extent[last] = box[-1].start, box[-1].stop - box[-1].start
            start[3:4] = [frame] * len(size[3:4])
            reader.SetExtractIndex(start)
            reader.SetExtractSize(extent)
            sides = [side.stop - side.start for side in box]
            with _pointed(reader, path, stand_in):
                values = sitk.GetArrayFromImage(reader.Execute())
            return np.asarray(values.reshape(*sides[::-1], -1).T)

        def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
            if is_listed:
                listed = read(box, 0)
                return (listed[volume] for volume in volumes)
            return (read(box, frame)[slice(None) if samples > 1 else 0] for frame in volumes)

        seconds = axes.frame_seconds or itk_frame_seconds(reader.GetSpacing())
        return Source(
            geometry, blocks, axes.frames, geometry.ndim - 1, seconds,
            legend=axes.legend, sized_by="its header",
        )  # fmt: skip


class Nrrd(_ReadByItk):
    """NRRD is written as one file of raw values. Channels are a list on the slowest axis."""

    def header(self, output: Output) -> bytes:
        """The text that comes before raw little-endian values."""
        (shape, axes, origin), dtype = _itk_axes(output.geometry), output.dtype
        space = "space: left-posterior-superior" if len(shape) == 3 else "space dimension: 2"
        lists = [output.frames] * (output.frames > 1)
        kind, measurement = oriented_lines(output.legend, len(shape))
        directions = [f"({_listed(axis, ',')})" for axis in axes.T] + ["none"] * len(lists)
        lines = [
            "NRRD0004",
            f"type: {_C_TYPES[dtype.str[1:]] if dtype.kind == 'f' else dtype.name}",
            f"dimension: {len(directions)}",
            space,
            f"sizes: {_listed([*shape, *lists])}",
            f"space directions: {' '.join(directions)}",
            f"kinds: {_listed(['domain'] * len(shape) + [kind] * len(lists))}",
            f"space origin: ({_listed(origin, ',')})",
            "endian: little",
            "encoding: raw",
            *measurement,
            *segment_lines(output.legend, shape),
        ]
        return "\n".join([*lines, "\n"]).encode()


class MetaImage(_ReadByItk):
    """MetaImage is written as one file of raw values."""

    def header(self, output: Output) -> bytes:
        """The text that comes before raw little-endian values."""
        (shape, axes, origin), dtype = _itk_axes(output.geometry), output.dtype
        spacing = np.linalg.norm(axes, axis=0)
        element = ("u" if dtype.kind == "u" else "") + _C_TYPES[dtype.str[1:].replace("u", "i")]
        return (
            f"ObjectType = Image\nNDims = {len(shape)}\nBinaryData = True\n"
            f"BinaryDataByteOrderMSB = False\nTransformMatrix = {_listed((axes / spacing).T)}\n"
            f"Offset = {_listed(origin)}\nElementSpacing = {_listed(spacing)}\n"
            f"DimSize = {_listed(shape)}\nElementType = MET_{element.upper()}\n"
            "ElementDataFile = LOCAL\n"
        ).encode()


@contextmanager
def _pointed(reader: Any, path: Path, stand_in: str | None) -> Iterator[None]:
    """Have ITK read a file, through another header if there is one that stands in for its own."""
    if stand_in is None:
        reader.SetFileName(str(path))
        yield
        return
    with TemporaryDirectory() as folder:
        (header := Path(folder, "listed.nhdr")).write_text(stand_in, errors="surrogateescape")
        reader.SetFileName(str(header))
        yield


def _itk_axes(geometry: Geometry) -> tuple[tuple[int, ...], Array, Array]:
    shape, placement = file_axes(geometry)
    return shape, placement[: len(shape), : len(shape)], placement[: len(shape), 3]


def _listed(values: Any, separator: str = " ") -> str:
    return separator.join(map(str, np.ravel(values).tolist()))
