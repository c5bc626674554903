"""Displacement fields in NIfTI files, as ITK, ANTs, Slicer and NiftyReg write them."""

import warnings
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.nifti_header import geometry_of
from parareg.io.source import check_holds, check_shape
from parareg.io.transforms.parts import Context, Part, StoredField, invertible
from parareg.spectral.ranks import Array

_RAS_INTENT, _LPS_INTENT, _FNIRT_INTENTS = 1006, 1007, range(2006, 2010)
_NIFTYREG, _POSITIONS, _DISPLACEMENTS = b"NREG_TRANS", 0, 1  # its intent's name, and parameter


def read(path: Path, context: Context) -> list[Part]:
    """Vectors on the fifth axis, or on the fourth if the user says what they are."""
    import nibabel

    with warnings.catch_warnings(action="ignore"):
        image: Any = nibabel.load(path, mmap=False)
    header, sides, vector = image.header, image.shape[:3], image.shape[3:]
    if not vector or prod(vector[:-1]) != 1 or vector[-1] not in (2, 3):
        raise InputError(f"{path} is an image, not a displacement field; give a transform")
    if header.get_data_dtype().kind not in "fi":
        raise InputError(
            f"{path} holds values of the type {header.get_data_dtype()}, not displacements"
        )
    check_shape(path, sides)
    check_holds(path, prod(image.shape) * header.get_data_dtype().itemsize)
    geometry = geometry_of(path, header, sides, [])
    ndim = geometry.ndim
    if vector[-1] != ndim or sides[:ndim] != geometry.shape or not invertible(geometry.matrix):
        raise InputError(
            f"{path} has vectors of {vector[-1]} on a grid of {'x'.join(map(str, sides))}; "
            "give a 2D field with 2, or a 3D one with 3"
        )
    ras, positions = _meaning(path, header, len(vector), context.convention)

    def slab(planes: slice) -> Array:
        stored = np.asarray(image.dataobj[(*[slice(None)] * (ndim - 1), planes)], np.float32)
        values = np.moveaxis(stored.reshape(*stored.shape[:ndim], ndim), -1, 0).copy()
        values[:2] *= -1 if ras else 1
        if positions:
            cells = np.mgrid[(*(slice(size) for size in geometry.shape[:-1]), planes)]
            values -= np.tensordot(geometry.matrix[:-1], [*cells, np.ones_like(cells[0])], 1)
        return values

    return [StoredField(str(path), geometry, slab)]


def _meaning(path: Path, header: Any, extra_axes: int, convention: str | None) -> tuple[bool, bool]:
    """Whether the vectors are in RAS, and whether they are positions."""
    intent = int(header["intent_code"])
    if header["intent_name"].item().startswith(_NIFTYREG):
        if (kind := header["intent_p1"]) not in (_POSITIONS, _DISPLACEMENTS):
            raise InputError(
                f"{path} is a spline or a velocity; convert it with reg_transform -disp"
            )
        return True, bool(kind == _POSITIONS)
    if extra_axes == 2 and intent == _LPS_INTENT:
        return False, False
    if extra_axes == 2 and intent == _RAS_INTENT and header["dim"][5] == 3:
        return True, False
    if intent in _FNIRT_INTENTS or convention == "fsl":
        raise InputError(f"{path} is a warp of FSL's; convert it to an ITK displacement field")
    if convention is None:
        raise InputError(
            f"{path} does not say which way its vectors point; if they are displacements in "
            "millimetres, add --transform-convention ras or lps"
        )
    return convention == "ras", False
