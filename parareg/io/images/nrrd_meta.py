"""NRRD and MetaImage: read through the optional SimpleITK, and written as raw values."""

import re
from collections.abc import Iterator, Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images.handler import RawHandler
from parareg.io.images.objects import itk_placement
from parareg.io.itk import simple_itk
from parareg.io.nifti_header import file_axes, geometry_at
from parareg.io.source import Legend, Source, Wanted, check_holds, check_shape, colour_names
from parareg.io.units import millimetres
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
            header = re.split(rb"\r?\n\r?\n", file.read(1 << 16))[0].decode(errors="replace")
        is_nrrd = header.startswith("NRRD")
        reader = sitk.ImageFileReader()
        reader.SetImageIO("NrrdImageIO" if is_nrrd else "MetaImageIO")
        reader.SetFileName(str(path))
        reader.ReadImageInformation()
        size, samples = reader.GetSize(), reader.GetNumberOfComponents()
        check_shape(path, size[:3])
        if not re.search(r"(?im)^(data ?file:|ElementDataFile *= *+(?!LOCAL))", header):
            check_holds(path, prod(size) * samples)
        is_colour = samples in (3, 4) and reader.GetPixelID() == sitk.sitkVectorUInt8
        if samples > 4 or (samples > 1 and len(size) > 2 and not is_colour):
            raise InputError(f"{path} is a time series or holds vectors; save one volume of it")
        placement = itk_placement(reader.GetDirection(), reader.GetSpacing(), reader.GetOrigin())
        if is_nrrd:
            placement[:3] *= _nrrd_unit(path, header)
        geometry = geometry_at(size[:3], placement)
        last = max(axis for axis, side in enumerate(size[:3]) if side > 1)

        def blocks(box: Box, frames: Sequence[int]) -> Iterator[Array]:
            start, extent = [0] * len(size), [*size[:3], 1][: len(size)]
            start[last], extent[last] = box[-1].start, box[-1].stop - box[-1].start
            for frame in frames:
                start[3:] = [frame] * len(size[3:])
                reader.SetExtractIndex(start)
                reader.SetExtractSize(extent)
                sides = [side.stop - side.start for side in box]
                block = sitk.GetArrayFromImage(reader.Execute()).reshape(*sides[::-1], -1).T
                yield block if samples > 1 else block[0]

        legend = Legend(samples=colour_names(samples))
        frames, slab_axis = prod(size[3:]), geometry.ndim - 1
        return Source(geometry, blocks, frames, slab_axis, legend=legend, sized_by="its header")


class Nrrd(_ReadByItk):
    """NRRD is written as one file of raw values."""

    def header(
        self, geometry: Geometry, dtype: np.dtype[Any], frames: int, frame_seconds: float
    ) -> bytes:
        """The text that comes before raw little-endian values."""
        shape, axes, origin = _itk_axes(geometry)
        space = "space: left-posterior-superior" if len(shape) == 3 else "space dimension: 2"
        directions = " ".join(f"({_listed(axis, ',')})" for axis in axes.T)
        return (
            f"NRRD0004\ntype: {_C_TYPES[dtype.str[1:]] if dtype.kind == 'f' else dtype.name}\n"
            f"dimension: {len(shape)}\n{space}\nsizes: {_listed(shape)}\n"
            f"space directions: {directions}\n"
            f"space origin: ({_listed(origin, ',')})\nendian: little\nencoding: raw\n\n"
        ).encode()


class MetaImage(_ReadByItk):
    """MetaImage is written as one file of raw values."""

    def header(
        self, geometry: Geometry, dtype: np.dtype[Any], frames: int, frame_seconds: float
    ) -> bytes:
        """The text that comes before raw little-endian values."""
        shape, axes, origin = _itk_axes(geometry)
        spacing = np.linalg.norm(axes, axis=0)
        element = ("u" if dtype.kind == "u" else "") + _C_TYPES[dtype.str[1:].replace("u", "i")]
        return (
            f"ObjectType = Image\nNDims = {len(shape)}\nBinaryData = True\n"
            f"BinaryDataByteOrderMSB = False\nTransformMatrix = {_listed((axes / spacing).T)}\n"
            f"Offset = {_listed(origin)}\nElementSpacing = {_listed(spacing)}\n"
            f"DimSize = {_listed(shape)}\nElementType = MET_{element.upper()}\n"
            "ElementDataFile = LOCAL\n"
        ).encode()


def _nrrd_unit(path: Path, header: str) -> float:
    """The millimetres in the header's unit, which ITK ignores."""
    line = re.search(r"^(?:space )?units: *(.*)$", header, re.MULTILINE)
    units = set(re.findall(r'"([^"]+)"', line[1] if line else "")[:3]) or {"mm"}
    size, *others = {millimetres(unit) for unit in units}
    if others or size is None:
        raise InputError(f"{path} has the units {sorted(units)}; save it in millimetres")
    return size


def _itk_axes(geometry: Geometry) -> tuple[tuple[int, ...], Array, Array]:
    shape, placement = file_axes(geometry)
    return shape, placement[: len(shape), : len(shape)], placement[: len(shape), 3]


def _listed(values: Any, separator: str = " ") -> str:
    return separator.join(map(str, np.ravel(values).tolist()))
