"""A NIfTI header's placement: read by ITK's rules, and kept so that outputs share it."""

from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io import nifti_fields as fields
from parareg.io.geometry import (
    RAS_TO_LPS,
    Geometry,
    in_volume,
    nearest_orthogonal,
    placed_in_volume,
)
from parareg.io.oriented import Oriented
from parareg.io.source import Legend
from parareg.spectral.field import Shape
from parareg.spectral.ranks import Array

PLACING_FIELDS = (
    "qform_code", *fields.QUATERNION, *fields.OFFSETS, "sform_code", *fields.ROWS,
    "pixdim", "xyzt_units",
)  # fmt: skip
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # per metre and micron, by their unit codes
_IN_MILLIMETRES, _IN_SECONDS = 2, 8
_ITK_SHEAR, _NOTICEABLE_SHEAR, _SLIGHT_SHEAR = 1e-4, 2e-3, 0.05


def geometry_of(name: object, header: Any, shape: Shape, warnings: list[str]) -> Geometry:
    """The geometry of a NIfTI or Analyze header. What is doubtful is added to `warnings`."""
    given = set(PLACING_FIELDS) & set(header.keys())
    placing = fields.record_of({field: header[field] for field in given})
    unused = np.array([*shape, 1, 1][:3]) == 1
    with np.errstate(all="ignore"):  # what is not finite is refused below
        spacing = _voxel_size(name, header, placing, unused, warnings)
        placing["pixdim"] = [-1 if header["pixdim"][0] < 0 else 1, *spacing, 1, 1, 1, 1]
        placement = RAS_TO_LPS @ _chosen_form(name, placing, spacing, unused, warnings)
    if not np.isfinite(placement).all():
        raise InputError(f"{name} has an orientation that is not finite; correct its header")
    placement[:3] *= _MILLIMETRES.get(int(placing["xyzt_units"]) & 7, 1.0)
    return placed_in_volume(shape, placement, _kept(placing, shape))


def geometry_at(shape: Shape, placement: Array) -> Geometry:
    """The geometry of a medical image in another format, from its 4x4 LPS matrix."""
    return placed_in_volume(shape, placement, _kept(_placing_at(placement), shape))


def file_axes(geometry: Geometry) -> tuple[Shape, Array]:
    """The shape and 4x4 LPS matrix of a grid as a file has it, with its fastest axis first."""
    if geometry.header:
        header = fields.record_of({field: geometry.header[field] for field in PLACING_FIELDS})
        ras = _chosen_form("", header, header["pixdim"][1:4].astype(float), np.zeros(3, bool), [])
        ras[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) & 7, 1.0)
        return tuple(geometry.header["shape"]), RAS_TO_LPS @ ras
    order = list(range(geometry.ndim))[:: -1 if geometry.x_is_last else 1]
    return tuple(geometry.shape[a] for a in order), in_volume(geometry.matrix[:, [*order, -1]])


def header_for(
    geometry: Geometry,
    dtype: np.dtype[Any],
    frames: int = 1,
    frame_seconds: float | None = None,
    *,
    vectors: bool = False,
    intent: tuple[int, bytes] = (0, b""),
    legend: Legend | None = None,
) -> bytes:
    """The NIfTI-1 header of an image, a series or a vector field on a grid."""
    if geometry.header:
        header = fields.record_of({field: geometry.header[field] for field in PLACING_FIELDS})
        shape = tuple(geometry.header["shape"])
    else:
        shape, placement = file_axes(geometry)
        header = _placing_at(placement)
    # ITK takes a 2D field's place from x and y alone, which serves an axial slice only.
    if vectors and geometry.header and geometry.ndim == 2 and not _is_axial(geometry):
        header, shape = _placing_at(in_volume(geometry.matrix)), geometry.shape
    volume = (*shape, 1)[:3]
    header["intent_code"], header["intent_name"] = intent
    if vectors:
        shape = (*volume, 1, geometry.ndim)
        header["intent_code"] = fields.VECTOR_INTENT  # ITK reads these as LPS, and converts nothing
    elif legend and legend.oriented and legend.oriented.kind:
        shape = (*volume, 1, frames)
        _state_intent(header, legend.oriented, frames)
    elif frames > 1:
        shape = (*volume, 1, frames) if legend and legend.dialect == "afni" else (*volume, frames)
        step, unit = (frame_seconds, _IN_SECONDS) if frame_seconds else (0, 0)
        if legend and legend.nifti_step:
            step, unit = legend.nifti_step
        header["pixdim"][4], header["xyzt_units"] = step, header["xyzt_units"] & 7 | unit
    header["dim"] = [len(shape), *shape, *[1] * (7 - len(shape))]
    header["datatype"] = next(code for code, own in fields.TYPES.items() if np.dtype(own) == dtype)
    header["bitpix"], header["vox_offset"] = 8 * dtype.itemsize, fields.NIFTI_1 + 4
    return bytes(header.tobytes()) + bytes(4)


def _state_intent(header: Any, oriented: Oriented, count: int) -> None:
    """The intent's name holds any convention that a reader would not take from its code."""
    code, implied = fields.VECTOR_INTENT, "itk"
    if oriented.kind == "tensors":
        code, header["intent_p1"] = fields.TENSOR_INTENT, 2 if count == 3 else 3
    elif oriented.convention == "ras" and count == 3:
        code, implied = fields.DISPLACEMENT_INTENT, "ras"
    elif oriented.convention == "lps":
        implied = "lps"
    header["intent_code"] = code
    header["intent_name"] = "" if oriented.convention == implied else oriented.convention


def _is_axial(geometry: Geometry) -> bool:
    shape, placement = file_axes(geometry)
    return shape[:2] == geometry.shape and bool(np.abs(placement[2, :2]).max() <= 1e-6)


def _voxel_size(
    name: object, header: Any, placing: Any, unused: Array, warnings: list[str]
) -> Array:
    """The pixdim. Where that is missing: the sform's, or else 1, as in ITK and nibabel."""
    spacing: Array = np.abs(np.array(header["pixdim"][1:4], float))
    spacing[unused & ~(spacing > 0)] = 1
    if (missing := ~(np.isfinite(spacing) & (spacing > 0))).any():
        lengths = np.linalg.norm(fields.sform_of(placing)[:3, :3], axis=0)
        known = (placing["sform_code"] > 0) & np.isfinite(lengths) & (lengths > 0)
        mended = np.where(missing, np.where(known, lengths, 1), spacing)
        warnings.append(
            f"{name} has a voxel size of {spacing.tolist()}; we take {mended.round(6).tolist()}"
        )
        return np.asarray(mended)
    return spacing


def _chosen_form(
    name: object, placing: Any, spacing: Array, unused: Array, warnings: list[str]
) -> Array:
    """The RAS matrix that ITK would take. A header that ITK would refuse is mended in place."""
    qform = fields.qform_of(placing) if placing["qform_code"] > 0 else None
    if placing["sform_code"] <= 0:
        if qform is None:
            warnings.append(f"{name} has no orientation; like ITK, we take its axes as LPS")
        return RAS_TO_LPS @ np.diag([*spacing, 1]) if qform is None else qform
    if qform is not None and not np.isfinite(qform).all():
        qform, placing["qform_code"] = None, 0

    sform = fields.sform_of(placing)
    for axis in np.flatnonzero(unused & ~sform[:3, :3].any(axis=0)):
        sform[:3, axis] = np.cross(sform[:3, axis - 2], sform[:3, (axis + 2) % 3])
    lengths = np.linalg.norm(sform[:3, :3], axis=0)
    directions = sform[:3, :3] / np.where(lengths > 0, lengths, np.nan)
    shear = np.nan_to_num(np.abs(directions.T @ directions - np.eye(3)).max(), nan=np.inf)
    agree = qform is not None and np.allclose(sform, qform, atol=1e-3 * spacing.min(), rtol=1e-4)
    use_sform = qform is None or (shear <= _ITK_SHEAR and (agree or placing["sform_code"] == 1))
    if qform is not None and not agree:
        chosen = "sform" if use_sform else "qform"
        warnings.append(f"the qform and sform of {name} disagree; like ITK, we take the {chosen}")
    if not use_sform:
        return np.asarray(qform)
    if shear > _SLIGHT_SHEAR:
        raise InputError(f"{name} has a sheared or singular sform; resample it on a square grid")
    if not np.allclose(lengths[~unused], spacing[~unused], rtol=1e-3 + shear):
        warnings.append(f"the pixdim and sform of {name} disagree; like ITK, we take the pixdim")
    sform[:3, :3] = nearest_orthogonal(directions) * spacing
    if shear > _NOTICEABLE_SHEAR:
        warnings.append(f"the sform of {name} is sheared; like ITK, we take the nearest rotation")
    if shear > _ITK_SHEAR:
        fields.set_qform(placing, sform)
    return sform


def _placing_at(placement: Array) -> Any:
    ras = RAS_TO_LPS @ placement
    rows = dict(zip(fields.ROWS, ras, strict=False))
    header = fields.record_of(rows | {"sform_code": 1, "pixdim": 1, "xyzt_units": _IN_MILLIMETRES})
    fields.set_qform(header, ras)
    return header


def _kept(placing: Any, shape: Shape) -> dict[str, Any]:
    return {"shape": list(shape)} | {field: placing[field].tolist() for field in PLACING_FIELDS}
