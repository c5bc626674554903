"""Any tool's displacement field, scored without parareg's code."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk

_LAST_LABEL = 32  # NIREP's grey-matter regions


class Scores(NamedTuple):
    """Overlap, and regularity by central differences: sd log J inside the fixed image's content."""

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
    transform = sitk.DisplacementFieldTransform(field)
    moved = sitk.Resample(theirs, ours, transform, sitk.sitkNearestNeighbor)
    a, b = (sitk.GetArrayFromImage(sitk.Threshold(x, 1, _LAST_LABEL)) for x in (ours, moved))
    return Scores(
        dice(a > 0, b > 0),
        float(np.mean([dice(a == label, b == label) for label in np.unique(a)[1:]])),
        float(np.log(inside).std()),
        int((jacobian <= 0).sum()),
        float(jacobian.min()),
        float(jacobian.max()),
    )


def dice(a: np.ndarray, b: np.ndarray) -> float:
    """Of two masks."""
    return float(2 * (a & b).sum() / (a.sum() + b.sum()))


def jacobian_of(field: sitk.Image) -> np.ndarray:
    """det ∇y, by central differences."""
    ndim = field.GetDimension()
    to_index = np.linalg.inv(np.reshape(field.GetDirection(), (ndim, ndim)) * field.GetSpacing())
    in_voxels = (sitk.GetArrayViewFromImage(field) @ to_index.T).astype("f")[..., ::-1]
    slopes = np.stack(np.gradient(in_voxels, axis=tuple(range(ndim))), axis=-1)
    return np.linalg.det(slopes + np.eye(ndim, dtype="f"))
