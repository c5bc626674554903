"""Other tools' transforms, as maps from fixed to moving points in LPS millimetres."""

import os
from functools import reduce
from pathlib import Path

import numpy as np

from parareg.errors import InputError
from parareg.io.placed import Placed
from parareg.io.transforms.formats import open_transform
from parareg.io.transforms.itk_files import write_affine
from parareg.io.transforms.parts import Context, Inverted, StoredField, dimensions
from parareg.spectral.ranks import Array, Comm, agreed

__all__ = ["Context", "Inverted", "read_affine", "read_transform", "write_affine"]


def read_transform(
    name: str | os.PathLike[str], ndim: int | None, comm: Comm, context: Context | None = None
) -> list[Array | Placed | Inverted]:
    """A file's homogeneous matrices and displacement fields, as they move a point. Collective."""
    with agreed(comm):
        parts = open_transform(Path(name), context or Context())
        ndim = ndim or dimensions(parts[0])
        if other := {dimensions(part) for part in parts} - {ndim}:
            raise InputError(f"{name} holds a {other.pop()}D transform, but the images are {ndim}D")
    return [part.read(comm) if isinstance(part, StoredField) else part for part in parts]


def read_affine(
    name: str | os.PathLike[str], ndim: int, comm: Comm, context: Context | None = None
) -> Array:
    """The one matrix of a file whose parts are all linear. Collective."""
    parts = read_transform(name, ndim, comm, context)
    matrices = [part for part in parts if isinstance(part, np.ndarray)]
    if len(matrices) < len(parts):
        raise InputError(f"{name} holds a deformable transform; give its linear part alone")
    return reduce(np.matmul, matrices[::-1])
