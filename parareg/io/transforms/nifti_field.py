"""Fields in NIfTI files, as ITK, ANTs, Slicer, NiftyReg, SPM, FSL and AFNI write them."""

import re
import warnings
from math import prod
from pathlib import Path
from typing import Any, Literal

import numpy as np

from parareg.errors import InputError
from parareg.io.nifti_header import geometry_of
from parareg.io.source import check_holds, check_shape
from parareg.io.transforms import afni, fsl
from parareg.io.transforms.parts import Context, Part, StoredField, in_lps, invertible
from parareg.spectral.ranks import Array

_RAS_INTENT, _LPS_INTENT = 1006, 1007
_FSL_COEFFICIENTS = (2007, 2008, 2009, 2016, 2017)  # the intents of FNIRT's and topup's
_NIFTYREG, _POSITIONS, _DISPLACEMENTS = b"NREG_TRANS", 0, 1  # its intent's name, and parameter
_SPM_DESCRIPTION = rb"(Inverse )?[Dd]eformation( field| \(.*)?"
_AFNI_EXTENSION = 4


def read(path: Path, context: Context) -> list[Part]:
    """Vectors on the fifth axis, or on the fourth if the header or the user says what they are."""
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
    meaning = _meaning(path, header, len(vector), context.convention)
    check_shape(path, sides)
    check_holds(path, prod(image.shape) * header.get_data_dtype().itemsize)
    if meaning == "ras positions" and header["sform_code"] > 0:
        header["qform_code"] = 0  # SPM and NiftyReg go by the sform, whatever ITK would take.
    geometry = geometry_of(path, header, sides, [])
    ndim = geometry.ndim
    if vector[-1] != ndim or sides[:ndim] != geometry.shape or not invertible(geometry.matrix):
        raise InputError(
            f"{path} has vectors of {vector[-1]} on a grid of {'x'.join(map(str, sides))}; "
            "give a 2D field with 2, or a 3D one with 3"
        )

    def slab(planes: slice) -> Array:
        values = np.asarray(image.dataobj[(*[slice(None)] * (ndim - 1), planes)], np.float32)
        return np.moveaxis(values.reshape(*values.shape[:ndim], ndim), -1, 0)

    stored = StoredField(str(path), geometry, slab)
    if meaning == "fsl":
        return [fsl.of_fnirt(stored, context, is_relative=header["intent_name"] == fsl.RELATIVE)]
    if meaning == "afni" and any(map(afni.is_oblique, filter(None, (geometry, *context[1:])))):
        raise InputError(
            f"{path} is a warp of AFNI's between oblique images, which AFNI takes to be upright; "
            "make it from images that 3dWarp -deoblique has resampled"
        )
    return [stored if meaning in ("lps", "afni") else in_lps(stored, positions=meaning != "ras")]


def _meaning(
    path: Path, header: Any, extra_axes: int, convention: str | None
) -> Literal["lps", "ras", "ras positions", "fsl", "afni"]:
    """What the vectors are. The header's word counts before the user's."""
    intent, name = int(header["intent_code"]), header["intent_name"].item()
    description = header["descrip"].item().strip()
    if name.startswith(_NIFTYREG):
        if (kind := header["intent_p1"]) not in (_POSITIONS, _DISPLACEMENTS):
            raise InputError(
                f"{path} is a spline or a velocity; convert it with reg_transform -disp"
            )
        return "ras positions" if kind == _POSITIONS else "ras"
    if name == b"Mapping" or (not intent and re.fullmatch(_SPM_DESCRIPTION, description)):
        return "ras positions"
    if re.search(rb"(?i)^(flow field|velocity)", name or description):
        raise InputError(f"{path} is a velocity, not a map; save the deformation that it gives")
    if intent in _FSL_COEFFICIENTS:
        raise InputError(
            f"{path} holds the coefficients of a warp of FSL's; "
            "make a field of it with fnirtfileutils --withaff"
        )
    if intent == fsl.WARP_INTENT:
        return "fsl"
    # Other programs use ITK's intent too, and then tell their meaning by its name.
    if extra_axes == 2 and intent == _LPS_INTENT and not name:
        return "lps"
    if extra_axes == 2 and intent == _RAS_INTENT and header["dim"][5] == 3:
        return "ras"
    if convention:
        return "fsl" if convention == "fsl" else "ras" if convention == "ras" else "lps"
    if extra_axes == 2 and not intent and _AFNI_EXTENSION in header.extensions.get_codes():
        return "afni"
    raise InputError(
        f"{path} does not say which way its vectors point; if they are displacements in "
        "millimetres, add --transform-convention ras or lps, or for FSL's warps fsl"
    )
