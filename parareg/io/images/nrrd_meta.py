"""Readers of NRRD, MetaImage and DICOM folders, through the optional SimpleITK."""

import re
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.itk import simple_itk
from parareg.io.nifti_header import geometry_at
from parareg.io.source import Source, check_holds, check_shape
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array

_MILLIMETRES = {"": 1, "mm": 1, "cm": 10, "m": 1e3, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6}
_UNIT_NAMES = {"milli": "mm", "centi": "cm", "micro": "um", "nano": "nm", "met": "m"}


def open_itk(path: Path) -> Source:
    """A NRRD or MetaImage file. ITK reads only a rank's slab where the file allows it."""
    sitk = simple_itk(path)
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    size = reader.GetSize()
    check_shape(path, size[:3])
    if path.suffix.lower() in (".nrrd", ".mha"):  # the others keep their data in a second file
        check_holds(path, prod(size))
    if reader.GetNumberOfComponents() > 1 and len(size) > 2:
        raise InputError(f"{path} is a time series or holds vectors; save one volume of it")
    placement = _placement(reader)
    if path.suffix.lower() in (".nrrd", ".nhdr"):
        placement[:3] *= _nrrd_unit(path)
    geometry = geometry_at(size[:3], placement)
    last = max(axis for axis, side in enumerate(size[:3]) if side > 1)

    def blocks(box: Box) -> Iterator[Array]:
        start, extent = [0] * len(size), [*size[:3], 1][: len(size)]
        start[last], extent[last] = box[-1].start, box[-1].stop - box[-1].start
        for frame in range(prod(size[3:])):
            start[3:] = [frame] * len(size[3:])
            reader.SetExtractIndex(start)
            reader.SetExtractSize(extent)
            yield _block(sitk.GetArrayFromImage(reader.Execute()), box)

    return Source(geometry, blocks, prod(size[3:]), slab_axis=geometry.ndim - 1)


def open_dicom(folder: Path) -> Source:
    """A folder with one series of slices. Each rank reads only its own files."""
    sitk = simple_itk(folder)
    found = sitk.ImageSeriesReader.GetGDCMSeriesIDs(str(folder))
    if len(found) != 1:
        raise InputError(
            f"{folder} is a folder with {len(found)} DICOM series; "
            "give an image file, or a folder with one series"
        )
    files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder), found[0])
    if len(files) == 1:
        return open_itk(Path(files[0]))
    reader, origins = sitk.ImageFileReader(), list[tuple[float, ...]]()
    for file in reversed(files):
        reader.SetFileName(file)
        reader.ReadImageInformation()
        origins.insert(0, reader.GetOrigin())
    shape = (*reader.GetSize()[:2], len(files))
    check_shape(folder, shape)
    placement, steps = _placement(reader), np.diff(origins, axis=0)
    placement[:3, 2] = steps.mean(axis=0)
    if not np.abs(steps - placement[:3, 2]).max() < 0.05 * np.linalg.norm(placement[:3, 2]):
        raise InputError(
            f"the slices in {folder} are not evenly spaced: some are missing, or it is a time "
            "series; convert one whole volume to NIfTI"
        )

    def blocks(box: Box) -> Iterator[Array]:
        slices = [sitk.GetArrayFromImage(sitk.ReadImage(file)) for file in files[box[-1]]]
        yield _block(np.concatenate(slices), box)

    return Source(geometry_at(shape, placement), blocks, slab_axis=2)


def _placement(reader: Any) -> Array:
    size, kept = reader.GetDimension(), min(reader.GetDimension(), 3)
    axes = np.reshape(reader.GetDirection(), (size, size)) * reader.GetSpacing()
    placement = np.eye(4)
    placement[:kept, :kept], placement[:kept, 3] = axes[:kept, :kept], reader.GetOrigin()[:kept]
    return placement


def _block(values: Array, box: Box) -> Array:
    """ITK's reversed axes in our order, with any colours first."""
    sides = [side.stop - side.start for side in box]
    block = values.reshape(*sides[::-1], -1).T
    return block if len(block) > 1 else block[0]


def _nrrd_unit(path: Path) -> float:
    """The millimetres in the header's unit, which ITK ignores."""
    with path.open("rb") as file:
        header = re.split(rb"\r?\n\r?\n", file.read(1 << 16))[0].decode(errors="replace")
    line = re.search(r"^(?:space )?units: *(.*)$", header, re.MULTILINE)
    units = {
        next((short for start, short in _UNIT_NAMES.items() if unit.startswith(start)), unit)
        for unit in re.findall(r'"([^"]*)"', line[1].lower() if line else "")[:3]
    } or {""}
    if len(units) > 1 or not units <= _MILLIMETRES.keys():
        raise InputError(f"{path} has the units {sorted(units)}; save it in millimetres")
    return _MILLIMETRES[units.pop()]
