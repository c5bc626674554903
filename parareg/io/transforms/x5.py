"""X5, the HDF5 transforms of BIDS, in RAS. nitransforms and fslpy write two different drafts."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.linalg import inv

from parareg.errors import InputError
from parareg.io.geometry import RAS_TO_LPS
from parareg.io.hdf5 import open_to_read
from parareg.io.nifti_header import geometry_at
from parareg.io.source import check_holds, check_shape
from parareg.io.transforms.parts import Part, StoredField, in_lps, invertible
from parareg.spectral.ranks import Array


def is_x5(file: h5py.File) -> bool:
    """Whether an HDF5 file says that it is X5."""
    return _word(file, "Format") == "X5"


def parts_of(path: Path, file: h5py.File) -> list[Part]:
    """The file's one transform, or its one chain."""
    version = _word(file, "Version")
    if version.startswith("0.") and "Transform" in file:
        return [_of_fslpy(path, file)]
    if version != "1" or "TransformGroup" not in file:
        raise _unknown(path, f"of the version {version}")
    groups, chains = file["TransformGroup"], list(file.get("TransformChain", {}).values())
    if len(chains or groups) != 1:
        raise InputError(
            f"{path} holds {len(chains or groups)} separate transforms; save the one that is meant"
        )
    order = chains[0].asstr()[()].split("/") if chains else list(groups)
    return [_of_nitransforms(path, groups[name]) for name in order]


def _of_nitransforms(path: Path, group: h5py.Group) -> Part:
    kind, form = _word(group, "Type"), _word(group, "Representation")
    if kind == "linear":
        return _matrix(path, group["Transform"])
    if kind != "nonlinear" or form not in ("displacements", "deformations"):
        raise _unknown(path, f"of the kind {_word(group, 'SubType') or kind}")
    if not group["Domain/Grid"][()]:
        raise _unknown(path, "on a surface")
    mapping, positions = group["Domain/Mapping"][()], form == "deformations"
    return _field(path, group["Transform"], mapping, positions=positions)


def _of_fslpy(path: Path, file: h5py.File) -> Part:
    """Its matrix goes from the moving image to the fixed one, and its field the other way."""
    group = file["Transform"]
    kind, form = _word(group, "Type"), _word(group, "SubType")
    if kind == "affine":
        matrix = _matrix(path, group["Matrix"])
        return inv(matrix) if invertible(matrix) else matrix
    if kind != "deformation" or form not in ("relative", "absolute"):
        raise _unknown(path, f"of the kind {form or kind}")
    return _field(path, group["Matrix"], group["Mapping/Matrix"][()], positions=form == "absolute")


def _matrix(path: Path, values: h5py.Dataset) -> Array:
    if values.size != 16:
        raise _unknown(path, f"with matrices of the shape {values.shape}")
    return np.asarray(RAS_TO_LPS @ np.reshape(values[()], (4, 4)) @ RAS_TO_LPS)


def _field(path: Path, values: h5py.Dataset, mapping: Array, *, positions: bool) -> StoredField:
    if values.shape[3:] != (3,) or min(values.shape) < 2 or mapping.shape != (4, 4):
        raise _unknown(path, f"with a field of the shape {values.shape}")
    shape, name = values.shape[:3], values.name
    check_shape(path, shape)
    check_holds(path, values.size)
    if not invertible(mapping):
        raise ValueError("its grid has no volume")

    def slab(planes: slice) -> Array:
        with open_to_read(path) as file:
            return np.moveaxis(np.asarray(file[name][:, :, planes]), -1, 0)

    stored = StoredField(str(path), geometry_at(shape, RAS_TO_LPS @ mapping), slab)
    return in_lps(stored, positions=positions)


def _word(node: Any, key: str) -> str:
    value = node.attrs.get(key, "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value))[:40]


def _unknown(path: Path, what: str) -> InputError:
    return InputError(
        f"{path} is an X5 transform {what}, which is not read; "
        "save it as one 3D matrix or displacement field"
    )
