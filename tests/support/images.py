"""Small image pairs, and files of them that all ranks can read."""

from functools import cache
from pathlib import Path

import nibabel
import numpy as np
from mpi4py import MPI
from scipy.spatial.transform import Rotation

from parareg.spectral.ranks import on_root
from parareg.workflows.demos import blobs

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # the NIfTI matrix under which ITK's axes are the array's
QUICK = {"align": "none", "levels": 1, "max_iterations": 3, "no_report": True}
QUICK_FLAGS = ["--align=none", "--levels=1", "--max-iterations=3", "--no-report"]


@cache
def small_pair(ndim):
    """A textured ball under a known flow, on odd and unequal sides: fixed, moving."""
    pair = blobs({2: 48, 3: 24}[ndim], ndim)
    crop = (slice(1, None), slice(2, -1), slice(0, -1))[:ndim]
    return pair.fixed[crop].astype("f"), pair.moving[crop].astype("f")


def labels_of(image):
    return np.digitize(image, [0.1, 0.5, 0.7]).astype(np.uint8)


def oblique(shape, spacing=(1.1, -0.9, 1.4), degrees=(10, -15, 25), centre=(20, -35, 8)):
    """A turned, flipped, anisotropic NIfTI matrix. In 2D the slice stays axial."""
    degrees = degrees if len(shape) == 3 else (0, 0, degrees[2])
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * spacing
    matrix[:3, 3] = centre - matrix[:3, :3] @ (np.array([*shape, 1][:3]) - 1) / 2
    return matrix


def nifti(values, matrix=LPS, kind=nibabel.Nifti1Image):
    image = kind(values, matrix, dtype=values.dtype)
    image.set_qform(matrix, 1)
    image.set_sform(matrix, 1)
    image.header.set_xyzt_units("mm")
    return image


def once(task):
    """Run a task on rank 0 while the others wait."""
    return on_root(MPI.COMM_WORLD, task)


def save(name, values, matrix=LPS):
    once(lambda: nifti(values, matrix).to_filename(name))
    return Path(name)


def save_pair(ndim, folder=Path(), matrix=LPS):
    """fixed.nii.gz, moving.nii.gz and their labels; returns the two images' paths."""
    paths = []
    for side, image in zip(("fixed", "moving"), small_pair(ndim), strict=True):
        save(folder / f"{side}_labels.nii.gz", labels_of(image), matrix)
        paths.append(save(folder / f"{side}.nii.gz", image, matrix))
    return paths


def voxels(path):
    return np.asanyarray(nibabel.load(path).dataobj)
