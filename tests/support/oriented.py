"""Fields of vectors and tensors, stored by each program's published rule, and their angles."""

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

from support.images import LPS, nifti, once

EIGENVALUES = np.array([1.7e-3, 0.6e-3, 0.2e-3])
ORDERS = {
    "itk": "xx xy yy xz yz zz",
    "fsl": "xx xy xz yy yz zz",
    "mrtrix": "xx yy zz xy xz yz",
}


def winding_axes(shape):
    """(..., 3, 3) orthonormal columns that turn by a few degrees from voxel to voxel."""
    cells = np.moveaxis(np.indices(shape), 0, -1)
    turns = np.sin(cells / [14, 17, 11])[..., [1, 2, 0]] + [0.3, 0.5, 0.2]
    return Rotation.from_rotvec(turns.reshape(-1, 3)).as_matrix().reshape(*shape, 3, 3)


def tensors_along(axes):
    return axes * EIGENVALUES @ axes.mT


def frame(convention, kind, matrix):
    """The directions in LPS of a file's components, as columns. `matrix` is NIfTI's."""
    voxel = LPS[:3, :3] @ matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0)
    return {
        "itk": np.eye(3) if kind == "vectors" else voxel,
        "fsl": voxel * [-np.sign(np.linalg.det(matrix)), 1, 1],
        "mrtrix": LPS[:3, :3],
        "lps": np.eye(3),
        "ras": LPS[:3, :3],
        "voxel": voxel,
    }[convention]


def _entries(convention):
    names = ORDERS.get(convention, ORDERS["itk"]).split()
    return np.array([["xyz".index(letter) for letter in name] for name in names]).T


def packed(tensors, convention):
    return tensors[..., *_entries(convention)]


def unpacked(values, convention):
    rows, columns = _entries(convention)
    tensors = np.empty((*values.shape[:-1], 3, 3))
    tensors[..., rows, columns] = tensors[..., columns, rows] = values
    return tensors


def store(name, in_lps, kind, convention, matrix, intent=None):
    """Write a field as a plain series, or on the fifth axis under an intent."""
    axes = frame(convention, kind, matrix)
    values = in_lps @ axes if kind == "vectors" else packed(axes.T @ in_lps @ axes, convention)
    image = nifti(np.float32(values[:, :, :, None] if intent else values), matrix)
    if intent:
        image.header.set_intent(intent, (3,) if kind == "tensors" else ())
    once(lambda: image.to_filename(name))
    return name


def restored(name, kind, convention):
    """A file's vectors or tensors in LPS."""
    image = nibabel.load(name)
    values = image.get_fdata().reshape(*image.shape[:3], -1)
    axes = frame(convention, kind, image.affine)
    return values @ axes.T if kind == "vectors" else axes @ unpacked(values, convention) @ axes.T


def degrees_between(first, second):
    """Between two fields of lines."""
    across = np.linalg.norm(np.cross(first, second), axis=-1)
    return np.degrees(np.arctan2(across, np.abs(np.vecdot(first, second))))
