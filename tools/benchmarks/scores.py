"""Any tool's displacement field, scored without parareg's code."""

from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk

_LAST_LABEL = 32  # NIREP's grey-matter regions


class Scores(NamedTuple):
    """Overlap, sd log J inside the fixed image's content, corner folds, and the range of J."""

    union: float
    per_label: float
    sd_log_j: float
    folds: int
    least_j: float
    greatest_j: float


def labels_beside(image: Path) -> Path:
    """NAME_labels.nii.gz for NAME.nii.gz."""
    return image.with_name(image.name.replace(".nii", "_labels.nii"))


def score(displacement: Path, fixed: Path, moving: Path) -> Scores:
    """Score a field on the fixed image's grid."""
    field = sitk.ReadImage(displacement, sitk.sitkVectorFloat64)
    jacobian = jacobian_of(field)
    inside = jacobian[(sitk.GetArrayFromImage(sitk.ReadImage(fixed)) > 0) & (jacobian > 0)]
    ours, theirs = (sitk.ReadImage(labels_beside(image)) for image in (fixed, moving))
    transform = sitk.DisplacementFieldTransform(sitk.Image(field))
    moved = sitk.Resample(theirs, ours, transform, sitk.sitkNearestNeighbor)
    a, b = (sitk.GetArrayFromImage(sitk.Threshold(x, 1, _LAST_LABEL)) for x in (ours, moved))
    return Scores(
        dice(a > 0, b > 0),
        float(np.mean([dice(a == label, b == label) for label in np.unique(a)[1:]])),
        float(np.log(inside).std()),
        corner_folds(field),
        float(jacobian.min()),
        float(jacobian.max()),
    )


def dice(a: np.ndarray, b: np.ndarray) -> float:
    """Of two masks."""
    return float(2 * (a & b).sum() / (a.sum() + b.sum()))


def jacobian_of(field: sitk.Image) -> np.ndarray:
    """det ∇y, by central differences."""
    ndim = field.GetDimension()
    slopes = np.stack(np.gradient(_in_voxels(field), axis=tuple(range(ndim))), axis=-1)
    return np.linalg.det(slopes + np.eye(ndim, dtype="f"))


def corner_folds(field: sitk.Image) -> int:
    """The cells that linear interpolation turns inside out at any of their corners."""
    ndim, moved = field.GetDimension(), np.moveaxis(_in_voxels(field), -1, 0)
    edges = [np.diff(moved, axis=1 + axis) for axis in range(ndim)]
    for axis, edge in enumerate(edges):
        edge[axis] += 1
    folded = np.zeros(np.subtract(moved.shape[1:], 1), bool)
    for corner in product((slice(-1), slice(1, None)), repeat=ndim):
        a, b, *c = (
            edge[(slice(None), *corner[:axis], slice(None), *corner[axis + 1 :])]
            for axis, edge in enumerate(edges)
        )
        volume = (np.cross(a, b, axis=0) * c[0]).sum(axis=0) if c else a[0] * b[1] - a[1] * b[0]
        folded |= volume <= 0
    return int(folded.sum())


def _in_voxels(field: sitk.Image) -> np.ndarray:
    """The displacement along the array's own axes."""
    ndim = field.GetDimension()
    to_index = np.linalg.inv(np.reshape(field.GetDirection(), (ndim, ndim)) * field.GetSpacing())
    return (sitk.GetArrayViewFromImage(field) @ to_index.T).astype("f")[..., ::-1]
