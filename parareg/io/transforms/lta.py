"""FreeSurfer's LTA files: a matrix from a source volume to a destination, and both their grids."""

import re
from pathlib import Path

import numpy as np
from numpy.linalg import inv

from parareg.errors import InputError
from parareg.io.geometry import RAS_TO_LPS, Geometry
from parareg.io.text import read_text, sniffed
from parareg.io.transforms.parts import Context, Part, invertible
from parareg.spectral.ranks import Array

_VOXEL_TO_VOXEL, _RAS_TO_RAS = "0", "1"
_AXES = ("xras", "yras", "zras")


def starts(start: bytes) -> bool:
    """Whether a file begins with a type and a count, after any comments."""
    return bool(re.search(r"(?m)^\s*type\s*=.*\n\s*nxforms\s*=", sniffed(start)))


def read(path: Path, context: Context) -> list[Part]:
    """The source is the moving image, unless the file's grids show that it is the fixed one."""
    text = re.sub("#.*", "", read_text(path, keep_unknown=True))
    head, *described = re.split(r"(?m)^\s*(?:src|dst) volume info", text)
    (kind,), (count,) = _stated(head, "type"), _stated(head, "nxforms")
    if kind not in (_VOXEL_TO_VOXEL, _RAS_TO_RAS) or count != "1":
        raise InputError(
            f"{path} holds {count} transforms of FreeSurfer's type {kind}, but only one between "
            "voxels or RAS coordinates is read; convert it with lta_convert --outlta"
        )
    matrix = np.array(re.split(r"(?m)^\s*1 +4 +4\s*$", head)[1].split()[:16], float).reshape(4, 4)
    source, target = (*map(_grid, described), None, None)[:2]
    if kind == _RAS_TO_RAS:
        matrix = RAS_TO_LPS @ matrix @ RAS_TO_LPS
    elif source and target:
        matrix = target.matrix @ matrix @ inv(source.matrix)
    else:
        raise InputError(f"{path} counts voxels, but does not say of which volumes; make it again")

    def fits(fixed: Geometry | None, moving: Geometry | None) -> bool:
        sides = (fixed, context.fixed), (moving, context.moving)
        return all(own and given and own.same_grid(given) for own, given in sides)

    is_reversed = fits(source, target) and not fits(target, source)
    return [matrix if is_reversed or not invertible(matrix) else inv(matrix)]


def text_of(linear: Array, fixed: Geometry, moving: Geometry) -> str:
    """The file of a map from fixed to moving points. Its source is the moving image."""
    rows = map(_listed, RAS_TO_LPS @ inv(linear) @ RAS_TO_LPS)
    lines = [f"type = {_RAS_TO_RAS} # LINEAR_RAS_TO_RAS", "nxforms = 1", "mean = 0 0 0"]
    lines += ["sigma = 1", "1 4 4", *rows]
    for side, grid in (("src", moving), ("dst", fixed)):
        ras = (RAS_TO_LPS @ grid.matrix)[:3]
        lines += [f"{side} volume info", "valid = 1", "filename = unknown"]
        lines += [f"volume = {' '.join(map(str, grid.shape))}"]
        lines += [f"voxelsize = {_listed(np.array(grid.spacing))}"]
        axes = zip(_AXES, (ras[:, :3] / grid.spacing).T, strict=True)
        lines += [f"{name} = {_listed(axis)}" for name, axis in axes]
        lines += [f"cras = {_listed(ras @ [*np.divide(grid.shape, 2), 1])}"]
    return "\n".join([*lines, ""])


def _stated(text: str, key: str) -> list[str]:
    if not (line := re.search(rf"(?m)^\s*{key}\s*=(.*)", text)):
        raise ValueError(f"it states no {key}")
    return line[1].split()


def _grid(text: str) -> Geometry | None:
    """FreeSurfer places a volume by the RAS coordinates of the voxel at half its shape."""
    if _stated(text, "valid") != ["1"]:
        return None
    keys = ("volume", "voxelsize", "cras", *_AXES)
    shape, sides, centre, *axes = np.array([_stated(text, key) for key in keys], float)
    ras = np.eye(4)
    ras[:3, :3] = np.transpose(axes) * sides
    ras[:3, 3] = centre - ras[:3, :3] @ shape / 2
    return Geometry(tuple(map(int, shape)), RAS_TO_LPS @ ras, "medical")


def _listed(numbers: Array) -> str:
    return " ".join(f"{number:.15e}" for number in numbers)
