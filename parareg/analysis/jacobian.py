"""The Jacobian of an exported field by central differences, which is what users measure."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parareg.analysis import matrices
from parareg.analysis.mapping import Mapping
from parareg.spectral.field import Field
from parareg.spectral.ranks import MAX, Array, Comm, reduce


class Spread(NamedTuple):
    """Statistics of a quantity over the voxels."""

    min: float
    mean: float
    max: float


class Regularity(NamedTuple):
    """How regular a map is. All but `jacobian` and `determinant` leave the linear stage out."""

    determinant: Field  # det ∇y of the whole map
    jacobian: Spread
    folds: int
    deformable_jacobian: Spread
    det_f: Spread
    distance_from_identity: Spread


def regularity(mapping: Mapping, region: Field | None = None) -> Regularity:
    """Measure a map, over the voxels where `region` is set or over all. Collective."""
    layout, ndim = mapping.displacement.layout, mapping.geometry.ndim
    # ∇y = A ∇φ, where ∂y/∂index = (M + ∂u/∂index) for the grid's matrix M.
    axes, linear = mapping.geometry.matrix[:-1, :-1], mapping.linear[:-1, :-1]
    to_index = np.linalg.inv(axes).T.astype(np.float32)
    undo_linear = np.linalg.inv(linear).astype(np.float32)
    linear_determinant = float(np.linalg.det(linear))

    determinant = np.empty(layout.local_shape, np.float32)
    tallies, folds = [_Tally() for _ in range(4)], 0
    inside = None if region is None else region.redistribute(layout).values.astype(bool)
    for rows, slopes in differences(mapping.displacement):
        whole = matrices.add_identity(to_index @ slopes.reshape(ndim, ndim, -1))
        volume = matrices.determinant(whole)
        determinant[rows] = volume.reshape(slopes.shape[2:])
        if inside is not None:
            whole, volume = whole[..., inside[rows].ravel()], volume[inside[rows].ravel()]
        deformable = volume / linear_determinant
        folds += int(np.count_nonzero(~(deformable > 0)))
        local = (undo_linear @ whole.reshape(ndim, -1)).reshape(whole.shape)
        strain = matrices.add_identity(matrices.inverse(local), -1)
        with np.errstate(divide="ignore", over="ignore"):
            distance = np.sqrt(np.einsum("ij...,ij...->...", strain, strain))
            measures = (volume, deformable, 1 / deformable, distance)
        for tally, values in zip(tallies, measures, strict=True):
            tally.add(values)
    jacobian, *others = (tally.spread(layout.comm) for tally in tallies)
    return Regularity(
        Field(layout, determinant), jacobian, int(reduce(layout.comm, folds)), *others
    )


def differences(displacement: Field) -> Iterator[tuple[slice, Array]]:
    """Runs of local rows with ∂uᵢ/∂indexⱼ there; one-sided on the image's border."""
    layout, ndim = displacement.layout, len(displacement.layout.shape)
    halo = [np.clip(i, 0, n - 1) for i, n in zip(layout.indices(1), layout.shape, strict=True)]
    padded = displacement.fetch(halo)
    steps = [1 / np.maximum(index[2:] - index[:-2], 1).astype(padded.dtype) for index in halo]
    for rows in layout.row_chunks():
        if rows.start == rows.stop:
            continue
        window = padded[:, rows.start : rows.stop + 2]
        slopes = np.empty(
            (ndim, ndim, rows.stop - rows.start, *layout.local_shape[1:]), padded.dtype
        )
        for axis, step in enumerate(
            np.meshgrid(steps[0][rows], *steps[1:], indexing="ij", sparse=True)
        ):
            ahead, behind = [slice(1, -1)] * ndim, [slice(1, -1)] * ndim
            ahead[axis], behind[axis] = slice(2, None), slice(-2)
            np.subtract(window[:, *ahead], window[:, *behind], out=slopes[:, axis])
            slopes[:, axis] *= step
        yield rows, slopes


class _Tally:
    """Running statistics of the finite values."""

    def __init__(self) -> None:
        self._low, self._high, self._sum, self._count = np.inf, -np.inf, 0.0, 0

    def add(self, values: Array) -> None:
        if not np.isfinite(values).all():
            values = values[np.isfinite(values)]
        if values.size:
            self._low, self._high = min(self._low, values.min()), max(self._high, values.max())
            self._sum += float(values.sum())
            self._count += values.size

    def spread(self, comm: Comm) -> Spread:
        low, high = reduce(comm, [-self._low, self._high], MAX)
        summed, count = reduce(comm, [self._sum, self._count])
        return Spread(-float(low), float(summed / max(count, 1)), float(high))
