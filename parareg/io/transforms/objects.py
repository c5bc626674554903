"""Transforms that Python holds: matrices, and the objects of SimpleITK, ANTsPy and nitransforms."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import RAS_TO_LPS, Geometry
from parareg.io.placed import Placed
from parareg.io.transforms.parts import invertible
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, Comm, agreed

_PROBE = 1000.0  # millimetres: ANTsPy moves points in single precision, so they lie far apart


def read_object(
    name: str, given: Any, fixed: Geometry, convention: str | None, comm: Comm
) -> Array | Placed:
    """An LPS matrix from fixed to moving points, or a displacement on `fixed`. Collective."""
    library = type(given).__module__.partition(".")[0]
    with agreed(comm):
        if library == "SimpleITK" and hasattr(given, "TransformPoint"):
            _require_dimension(name, given.GetDimension(), fixed)
            if not given.IsLinear():
                return _sampled(given, fixed, comm)
            matrix = _matrix_of(given.TransformPoint, fixed.ndim)
        elif library == "ants" and hasattr(given, "apply_to_point"):
            _require_dimension(name, given.dimension, fixed)
            if any(kind in given.transform_type for kind in ("Field", "Composite", "BSpline")):
                raise InputError(f"{name} may be deformable; give the path of its file")
            matrix = _matrix_of(given.apply_to_point, fixed.ndim)
        elif library == "nitransforms":
            matrix = _plain(name, getattr(given, "matrix", given), fixed, "ras")
        else:
            matrix = _plain(name, given, fixed, convention)
        if not invertible(matrix):
            raise InputError(f"{name} cannot be inverted; check its numbers")
    return matrix


def _require_dimension(name: str, ndim: int, fixed: Geometry) -> None:
    if ndim != fixed.ndim:
        raise InputError(f"{name} is {ndim}D, but the images are {fixed.ndim}D")


def _plain(name: str, given: Any, fixed: Geometry, convention: str | None) -> Array:
    size = fixed.ndim + 1
    try:
        matrix = np.array(given, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (size, size) or not np.allclose(matrix[-1], np.eye(size)[-1]):
        raise InputError(
            f"{name} must be a path, a Result, a transform of SimpleITK or ANTsPy, or a "
            f"{size} by {size} matrix whose last row is {'0 ' * fixed.ndim}1"
        )
    if convention == "fsl":
        raise InputError(f"{name} is in FLIRT's convention; give the path of its file")
    flip = np.diag([*np.diag(RAS_TO_LPS)[: fixed.ndim], 1]) if convention == "ras" else np.eye(size)
    return np.asarray(flip @ matrix @ flip)


def _matrix_of(move: Callable[[list[float]], Any], ndim: int) -> Array:
    matrix = np.eye(ndim + 1)
    matrix[:-1, -1] = move([0.0] * ndim)
    for axis, point in enumerate(_PROBE * np.eye(ndim)):
        matrix[:-1, axis] = (np.array(move(point.tolist())) - matrix[:-1, -1]) / _PROBE
    return matrix


def _sampled(transform: Any, grid: Geometry, comm: Comm) -> Placed:
    """Each rank has SimpleITK tabulate its own block."""
    itk, layout = sys.modules["SimpleITK"], Layout.balanced(comm, grid.shape)
    values = np.zeros((grid.ndim, *layout.local_shape), np.float32)
    if values.size:
        origin = (grid.matrix @ [*(side.start for side in layout.box), 1])[:-1]
        direction = grid.matrix[:-1, :-1] / grid.spacing
        place = origin.tolist(), list(grid.spacing), direction.ravel().tolist()
        size = list(map(int, layout.local_shape))
        field = itk.TransformToDisplacementField(transform, itk.sitkVectorFloat64, size, *place)
        values[...] = itk.GetArrayViewFromImage(field).T
    return Placed(Field(layout, values), grid)
