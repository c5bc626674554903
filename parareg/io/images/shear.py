"""A sheared volume, read on a square grid.

ITK's files cannot state a shear, so a map on a sheared grid could not be handed to other tools.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parareg.errors import InputError
from parareg.io.nifti_header import geometry_at
from parareg.io.source import Source
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array

_NEGLIGIBLE = 0.05  # A shear that moves no voxel by this share of its side is left alone.
_STEEPEST = 2.0  # Axes that lean further than this many voxels per voxel are a header's mistake.


def without_shear(name: str, source: Source, *, labels: bool) -> Source:
    """The source itself if its axes are at right angles, and else one that interpolates it.

    The square grid keeps the first axis and the planes along the last, so that each of its planes
    comes from one stored plane.
    """
    grid = source.geometry
    if grid.kind != "medical":
        return source
    axes, lean = np.linalg.qr(grid.matrix[:-1, :-1])
    axes, lean = axes * lean.diagonal(), lean / lean.diagonal()[:, None]
    reach = (lean - np.eye(grid.ndim)) * np.subtract(grid.shape, 1)
    if np.abs(reach).sum(axis=1).max() < _NEGLIGIBLE:
        return source
    if grid.ndim != 3 or np.abs(lean).max() > _STEEPEST:
        raise InputError(f"{name} has sheared axes; resample it on a square grid")
    start = np.floor(reach.clip(max=0).sum(axis=1) + _NEGLIGIBLE)
    wider = np.ceil(reach.clip(min=0).sum(axis=1) - _NEGLIGIBLE) - start
    placement = np.eye(4)
    placement[:3] = np.column_stack([axes, grid.matrix[:3, 3] + axes @ start])
    shape = tuple(np.add(grid.shape, wider.astype(int)).tolist())
    to_stored = np.linalg.solve(grid.matrix, placement)

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        across = np.mgrid[box[:2]]
        for block in source.blocks((*map(slice, (0, 0), grid.shape), box[2]), volumes):
            square = np.empty((*block.shape[:-3], *across.shape[1:], block.shape[-1]), block.dtype)
            for plane, index in enumerate(range(box[2].start, box[2].stop)):
                shift = to_stored[:2, 2:] @ (index, 1)
                places = np.tensordot(to_stored[:2, :2], across, 1) + shift[:, None, None]
                for sample in np.ndindex(block.shape[:-3]):
                    values = block[sample][..., plane]
                    square[sample][..., plane] = _sampled(values, places, nearest=labels)
            yield square

    warning = f"the axes of {name} are sheared; it is interpolated on a square grid"
    return replace(
        source, geometry=geometry_at(shape, placement), blocks=blocks, slab_axis=2,
        warnings=[*source.warnings, warning], in_pieces=False,
    )  # fmt: skip


def _sampled(plane: Array, places: Array, *, nearest: bool) -> Array:
    """A plane at continuous indices. Around it is 0 for labels, or the median of its border."""
    from scipy.ndimage import map_coordinates

    last = np.subtract(plane.shape, 1)[:, None, None]
    inside = ((places >= -0.5) & (places < last + 0.5)).all(axis=0)
    if nearest:
        return np.where(inside, plane[tuple(np.rint(places).clip(0, last).astype(int))], 0)
    rim = np.sort(np.concatenate([plane[0], plane[-1], plane[:, 0], plane[:, -1]]))
    exact = plane.astype(np.result_type(plane.dtype, np.float64))
    values = map_coordinates(exact, places, order=1, mode="nearest")
    values = np.where(inside, values, rim[len(rim) // 2])
    return np.asarray(values if plane.dtype.kind in "fc" else np.rint(values))
