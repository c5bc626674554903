"""ITK's files of linear transforms, as homogeneous matrices from fixed to moving LPS points."""

import os
import re
import struct
from pathlib import Path

import numpy as np

from parareg.errors import InputError
from parareg.io.drafts import write_bytes
from parareg.io.source import reading
from parareg.io.text import read_text
from parareg.spectral.ranks import Array, Comm, on_root

_MATRIX_TYPES = ("AffineTransform", "MatrixOffsetTransformBase")


def read_affine(name: str | os.PathLike[str], ndim: int, comm: Comm) -> Array:
    """Read a .txt, .tfm, .mat or .h5 file. All but affine ones need SimpleITK. Collective."""
    path = Path(name)

    def read() -> Array:
        with reading(path):
            matrix = _read_directly(path)
            matrix = _read_with_itk(path) if matrix is None else matrix
        if len(matrix) != ndim + 1:
            raise InputError(
                f"{path} holds a {len(matrix) - 1}D transform, but the images are {ndim}D"
            )
        if not np.isfinite(matrix).all() or not np.linalg.cond(matrix[:-1, :-1]) < 1e6:
            raise InputError(f"{path} holds a transform that cannot be inverted; check its numbers")
        return matrix

    return on_root(comm, read)


def write_affine(path: Path, matrix: Array, comm: Comm) -> None:
    """Write an ITK affine file: MATLAB's level 4 if it is named .mat, else text. Collective."""
    ndim = len(matrix) - 1
    kind = f"AffineTransform_double_{ndim}_{ndim}"
    parameters, centre = [*matrix[:-1, :-1].ravel(), *matrix[:-1, -1]], [0.0] * ndim
    if path.suffix == ".mat":
        content = b"".join(
            struct.pack(
                f"<5i{len(name) + 1}s{len(values)}d",
                0,
                len(values),
                1,
                0,
                len(name) + 1,
                name.encode(),
                *values,
            )
            for name, values in ((kind, parameters), ("fixed", centre))
        )
    else:
        content = (
            f"#Insight Transform File V1.0\n#Transform 0\nTransform: {kind}\n"
            f"Parameters: {' '.join(map(str, parameters))}\n"
            f"FixedParameters: {' '.join(map(str, centre))}\n"
        ).encode()
    write_bytes(path, content, comm)


def _read_directly(path: Path) -> Array | None:
    """The matrix of a file with one affine transform; None for any other ITK file."""
    path.stat()
    if path.suffix.lower() == ".mat":
        from scipy.io import loadmat

        entries = {
            name: np.ravel(values) for name, values in loadmat(path).items() if name[0] != "_"
        }
        kinds = [name for name in entries if name != "fixed"]
        parameters, centre = entries[kinds[0]], entries["fixed"]
    elif path.suffix.lower() in (".txt", ".tfm"):
        text = read_text(path, keep_unknown=True)
        kinds = re.findall(r"^\s*Transform:\s*(\S+)", text, re.MULTILINE)
        lines = [
            re.search(rf"^\s*{key}:(.*)$", text, re.MULTILINE)
            for key in ("Parameters", "FixedParameters")
        ]
        if not kinds or None in lines:
            raise InputError(
                f"{path} is not an ITK transform file; a bare matrix does not say which axes "
                "and direction it means, so convert it to ITK's format"
            )
        parameters, centre = (np.array(line[1].split(), float) for line in lines if line)
    else:
        return None
    if len(kinds) > 1 or not kinds[0].startswith(_MATRIX_TYPES):
        return None
    ndim = len(centre)
    if ndim not in (2, 3) or len(parameters) != ndim * (ndim + 1):
        raise InputError(f"{path} has the wrong number of parameters for an affine transform")
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1] = parameters[:-ndim].reshape(ndim, ndim)
    matrix[:-1, -1] = parameters[-ndim:] + centre - matrix[:-1, :-1] @ centre
    return matrix


def _read_with_itk(path: Path) -> Array:
    from parareg.io.itk import simple_itk

    transform = simple_itk(path).ReadTransform(str(path))
    if not transform.IsLinear():
        raise InputError(f"{path} holds a deformable transform; give its linear part alone")
    ndim = transform.GetDimension()
    origin, *ends = (
        np.array(transform.TransformPoint(p.tolist())) for p in np.eye(ndim + 1, ndim, -1)
    )
    return np.vstack([np.column_stack([*(end - origin for end in ends), origin]), [0] * ndim + [1]])
