"""A NIfTI header's placement: read by ITK's rules, and kept so that outputs share it."""

from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Header

from parareg.errors import InputError
from parareg.io.geometry import (
    RAS_TO_LPS,
    Geometry,
    in_volume,
    nearest_orthogonal,
    placed_in_volume,
)
from parareg.spectral.field import Shape
from parareg.spectral.ranks import Array

_PLACING_FIELDS = (
    "qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z",
    "sform_code", "srow_x", "srow_y", "srow_z", "pixdim", "xyzt_units",
)  # fmt: skip
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # per metre and micron, by their unit codes
_ITK_SHEAR, _SLIGHT_SHEAR = 1e-4, 0.05


def geometry_of(name: object, header: Any, shape: Shape, warnings: list[str]) -> Geometry:
    """The geometry of a NIfTI or Analyze header. What is doubtful is added to `warnings`."""
    spacing = np.abs(np.array(header["pixdim"][1:4], float))
    unused = np.array([*shape, 1, 1][:3]) == 1
    spacing[unused & ~(spacing > 0)] = 1
    if not (np.isfinite(spacing) & (spacing > 0)).all():
        raise InputError(f"{name} has a voxel size of {spacing.tolist()}; correct its pixdim")
    placing = Nifti1Header()
    for field in set(_PLACING_FIELDS) & set(header.keys()):
        placing[field] = header[field]
    placing["pixdim"] = [-1 if header["pixdim"][0] < 0 else 1, *spacing, 1, 1, 1, 1]

    ras = _chosen_form(name, placing, spacing, unused, warnings)
    placement = RAS_TO_LPS @ ras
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
        shape = tuple(geometry.header["shape"])
        header = header_for(geometry, np.dtype(np.uint8))
        ras = _chosen_form("", header, header["pixdim"][1:4].astype(float), np.zeros(3, bool), [])
        ras[:3] *= _MILLIMETRES.get(int(header["xyzt_units"]) & 7, 1.0)
        return shape, RAS_TO_LPS @ ras
    order = list(range(geometry.ndim))[:: -1 if geometry.kind == "picture" else 1]
    return tuple(geometry.shape[a] for a in order), in_volume(geometry.matrix[:, [*order, -1]])


def header_for(
    geometry: Geometry, dtype: np.dtype[Any], frames: int = 1, *, vectors: bool = False
) -> Nifti1Header:
    """The header of an image, a series or a vector field on a grid."""
    if geometry.header:
        header, shape = Nifti1Header(), tuple(geometry.header["shape"])
        for field in _PLACING_FIELDS:
            header[field] = geometry.header[field]
    else:
        shape, placement = file_axes(geometry)
        header = _placing_at(placement)
    # ITK takes a 2D field's place from x and y alone, which serves an axial slice only.
    if vectors and geometry.header and geometry.ndim == 2 and not _is_axial(geometry):
        header, shape = _placing_at(in_volume(geometry.matrix)), geometry.shape
    volume, pixdim = (*shape, 1)[:3], header["pixdim"].copy()
    if vectors:
        shape = (*volume, 1, geometry.ndim)
        header.set_intent("vector")  # ITK reads these as LPS, and converts nothing
    elif frames > 1:
        shape = (*volume, frames)
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header["pixdim"], header["vox_offset"] = pixdim, 352
    return header


def _is_axial(geometry: Geometry) -> bool:
    shape, placement = file_axes(geometry)
    return shape[:2] == geometry.shape and bool(np.abs(placement[2, :2]).max() <= 1e-6)


def _chosen_form(
    name: object, placing: Nifti1Header, spacing: Array, unused: Array, warnings: list[str]
) -> Array:
    """The RAS matrix that ITK would take. A header that ITK would refuse is mended in place."""
    qform = placing.get_qform() if placing["qform_code"] > 0 else None
    if placing["sform_code"] <= 0:
        if qform is None:
            warnings.append(f"{name} has no orientation; like ITK, we take its axes as LPS")
        return RAS_TO_LPS @ np.diag([*spacing, 1]) if qform is None else np.asarray(qform)

    sform: Array = placing.get_sform()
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
    if shear > _ITK_SHEAR:
        placing.set_qform(sform, 1)
    return sform


def _placing_at(placement: Array) -> Nifti1Header:
    header = Nifti1Header()
    header.set_qform(RAS_TO_LPS @ placement, 1)
    header.set_sform(RAS_TO_LPS @ placement, 1)
    header.set_xyzt_units("mm")
    return header


def _kept(placing: Nifti1Header, shape: Shape) -> dict[str, Any]:
    return {"shape": list(shape)} | {field: placing[field].tolist() for field in _PLACING_FIELDS}
