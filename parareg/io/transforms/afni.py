"""AFNI's matrices, which take the base's points to the source's, in LPS on upright grids."""

import re
from pathlib import Path

import numpy as np
from numpy.linalg import inv

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.text import read_text
from parareg.io.transforms.parts import Context, Part
from parareg.spectral.ranks import Array

_OBLIQUE_DEGREES = 0.01  # AFNI's own threshold


def read(path: Path, context: Context) -> list[Part]:
    """The twelve numbers of a .aff12.1D file."""
    text = read_text(path, keep_unknown=True)
    numbers = np.array(re.sub("#.*", "", text).split(), float)
    is_matrix = "aff12" in path.name.lower() or re.search("#.*matrices", text)
    if not is_matrix or re.search("#.*parameters", text) or not numbers.size or numbers.size % 12:
        raise InputError(
            f"{path} is not one of AFNI's matrices; give the .aff12.1D file that "
            "-1Dmatrix_save writes, not the parameters"
        )
    if numbers.size > 12:
        raise InputError(f"{path} holds {numbers.size // 12} matrices, one a frame; give one row")
    fixed, moving = context.volumes(f"AFNI's matrix {path}")
    matrix = np.vstack([numbers.reshape(3, 4), [0, 0, 0, 1]])
    return [inv(_to_upright(moving)) @ matrix @ _to_upright(fixed)]


def is_oblique(geometry: Geometry) -> bool:
    """Whether AFNI works on another grid than the one that the image's header states."""
    cosines = np.abs(geometry.matrix[:-1, :-1]).max(axis=0) / geometry.spacing
    return bool(cosines.min() < np.cos(np.radians(_OBLIQUE_DEGREES)))


def _to_upright(geometry: Geometry) -> Array:
    """AFNI rotates an oblique grid onto the nearest axes, about its first voxel."""
    upright, axes = geometry.matrix.copy(), geometry.matrix[:3, :3]
    if is_oblique(geometry):
        upright[:3, :3] = np.trunc(axes / np.abs(axes).max(axis=0)) * geometry.spacing
    return upright @ inv(geometry.matrix)
