"""ITK's kinds of transform, from their names and parameters."""

import re
from collections.abc import Callable
from dataclasses import replace
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry, in_volume
from parareg.io.itk import simple_itk
from parareg.io.nifti_header import geometry_at
from parareg.io.source import check_shape
from parareg.io.transforms.parts import Part, StoredField, invertible
from parareg.spectral.ranks import Array

_MATRICES = ("AffineTransform", "MatrixOffsetTransformBase")
_FIELDS = tuple(
    f"{smoothing}DisplacementFieldTransform"
    for smoothing in ("", "GaussianSmoothingOnUpdate", "BSplineSmoothingOnUpdate")
)
_SPLINES = ("BSplineTransform", "BSplineDeformableTransform")
_MOST_LINEAR_PARAMETERS = 15
# A spline is tabulated. Lines through 16 samples miss it by 1/2048 of its knots' second difference.
_SAMPLES_PER_KNOT, _MOST_SAMPLES = 16, {2: 2048, 3: 192}


class Entry(NamedTuple):
    """One transform in a file. `some` gives a run of its `size` parameters."""

    kind: str
    size: int
    some: Callable[[slice], Array]
    fixed: Array


def parts_of(path: Path, entries: list[Entry]) -> list[Part]:
    """A file's one transform, or those of its composite, of which ITK applies the last first."""
    simple = [each for each in entries if not each.kind.startswith("CompositeTransform")]
    if not simple:
        raise ValueError("it lists no transform")
    if len(simple) == len(entries) > 1:
        raise InputError(
            f"{path} lists {len(simple)} transforms, but not as a composite, so their order is "
            "unknown; save each in a file, and chain them with parareg compose"
        )
    return [_part(path, each) for each in reversed(simple)]


def _part(path: Path, entry: Entry) -> Part:
    if not (named := re.fullmatch(r"(\w+?)_(?:double|float)_([23])_\2(?:_\d)?", entry.kind)):
        raise InputError(f"{path} holds a {entry.kind[:60]!r}; give a 2D or 3D transform of ITK's")
    kind, ndim = named[1], int(named[2])
    # Slicer saves an inverted transform with its forward parameters, and this prefix to its name.
    forward = kind.removeprefix("Inverse")
    if forward in _FIELDS:
        return replace(_field(path, entry, ndim), is_inverted=forward != kind)
    if forward in _SPLINES and entry.kind.count("_") == 3:
        return replace(_spline(path, entry, ndim), is_inverted=forward != kind)
    if entry.size > _MOST_LINEAR_PARAMETERS or "Spline" in kind or "Field" in kind:
        raise InputError(f"{path} holds a {entry.kind}; save it as a displacement field")
    values, centre = np.asarray(entry.some(slice(None)), float), entry.fixed.astype(float)
    if not np.isfinite([*values, *centre]).all():
        raise InputError(f"{path} holds numbers that are not finite; check how it was made")
    if kind not in _MATRICES:
        return _through_itk(path, f"{kind}_double_{ndim}_{ndim}", values, centre, ndim)
    if len(centre) != ndim or len(values) != ndim * (ndim + 1):
        raise InputError(f"{path} has the wrong number of parameters for an affine transform")
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1] = values[:-ndim].reshape(ndim, ndim)
    matrix[:-1, -1] = values[-ndim:] + centre - matrix[:-1, :-1] @ centre
    return matrix


def _through_itk(path: Path, kind: str, values: Array, fixed: Array, ndim: int) -> Array:
    """The matrix of a rotation, a similarity and so on, whose parameters ITK knows best."""
    sitk = simple_itk(path)
    with TemporaryDirectory() as folder:
        alone = Path(folder, "alone.txt")
        alone.write_text(f"#Insight Transform File V1.0\nTransform: {kind}\n")
        try:
            transform = sitk.ReadTransform(str(alone))
        except RuntimeError:
            raise InputError(f"{path} holds a {kind}, which SimpleITK does not know") from None
    if not transform.IsLinear() or re.search("Perspective|Azimuth", kind):
        raise InputError(f"{path} holds a {kind}; save it as a displacement field")
    # ITK would read past the end of too short a list. Old Euler transforms lack the last entry.
    least = min(ndim, transform.GetNumberOfFixedParameters())
    if len(values) != transform.GetNumberOfParameters() or len(fixed) < least:
        raise InputError(f"{path} has the wrong number of parameters for a {kind}")
    transform.SetFixedParameters([*fixed.tolist(), 0.0][: transform.GetNumberOfFixedParameters()])
    transform.SetParameters(values.tolist())
    origin, *ends = (
        np.array(transform.TransformPoint(p.tolist())) for p in np.eye(ndim + 1, ndim, -1)
    )
    return np.vstack([np.column_stack([*(end - origin for end in ends), origin]), [0] * ndim + [1]])


def _grid(path: Path, entry: Entry, ndim: int) -> tuple[tuple[int, ...], Array]:
    """The shape and the matrix that the fixed parameters give: size, origin, spacing, direction."""
    size, origin, spacing, *direction = entry.fixed.astype(float).reshape(3 + ndim, ndim)
    shape, matrix = tuple(map(int, size)), np.eye(ndim + 1)
    check_shape(path, shape)
    matrix[:-1] = np.column_stack([np.array(direction) * spacing, origin])
    if entry.size != ndim * prod(shape) or min(shape) < 2 or not invertible(matrix):
        raise ValueError(f"its {entry.kind} does not fit its grid")
    return shape, matrix


def _placed(shape: tuple[int, ...], matrix: Array) -> Geometry:
    return geometry_at(shape, in_volume(matrix))


def _field(path: Path, entry: Entry, ndim: int) -> StoredField:
    shape, matrix = _grid(path, entry, ndim)
    plane = ndim * prod(shape[:-1])

    def slab(planes: slice) -> Array:
        values = entry.some(slice(planes.start * plane, planes.stop * plane))
        return values.reshape(-1, *shape[-2::-1], ndim).T

    return StoredField(str(path), _placed(shape, matrix), slab)


def _spline(path: Path, entry: Entry, ndim: int) -> StoredField:
    """A cubic B-spline, tabulated over its domain, which leaves out the outermost knots."""
    knots, matrix = _grid(path, entry, ndim)
    if min(knots) < 4:
        raise ValueError("its spline has too few knots")
    weights, to_knots = [], np.eye(ndim + 1)
    for axis, count in enumerate(knots):
        spans = count - 3
        samples = max(2 * spans, min(_SAMPLES_PER_KNOT * spans, _MOST_SAMPLES[ndim]))
        to_knots[axis, [axis, -1]] = spans / samples, 1
        gap = np.abs(np.linspace(1, count - 2, samples + 1)[:, None] - np.arange(count))
        weights.append(((2 - gap).clip(0) ** 3 - 4 * (1 - gap).clip(0) ** 3) / 6)

    def slab(planes: slice) -> Array:
        values = entry.some(slice(None)).reshape(ndim, *knots[::-1])
        for each in (weights[-1][planes], *weights[-2::-1]):
            values = np.tensordot(values, each, (1, 1))
        return values.transpose(0, *range(ndim, 0, -1))

    return StoredField(str(path), _placed(tuple(map(len, weights)), matrix @ to_knots), slab)
