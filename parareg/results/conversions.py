"""A map in the forms that ANTs, ITK, FSL, FreeSurfer and statistics take. All is collective.

With T the whole map and L its linear stage, ANTs and ITK keep T(x) = L(x + w(x)). They take a field
to be zero beyond its grid, where L alone then goes on.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.analysis.mapping import Mapping
from parareg.analysis.points import lattice, tabulate, transform, within
from parareg.io.atomic import write_bytes
from parareg.io.export import write_displacement, write_image
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.io.source import LONGEST_SIDE
from parareg.io.transforms import fsl, lta, write_affine
from parareg.io.transforms.itk_composite import write_composite
from parareg.results.contents import LOGARITHMS
from parareg.results.pair_map import PairMap
from parareg.results.warping import warn
from parareg.settings.rules import LOG_JACOBIANS
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, extent, total

_TOLERANCE = 0.05  # The voxels by which an exported map may differ from ours.
_NEGLIGIBLE_SHARE = 1e-3  # A warning comes only if more than this share of the voxels differ more.
_MOST_REFINED_VOXELS = 2**22  # A field of this size is a file of about 50 MB.


class Target(NamedTuple):
    """Another tool: the endings of its files' names, and the function that writes those files."""

    endings: tuple[str, ...]
    write: Callable[[PairMap, Sequence[Path]], None]
    only_volumes: bool = False  # whether it knows only 3D medical images


def _write_ants(pair_map: PairMap, paths: Sequence[Path]) -> None:
    warp = _without_linear(pair_map.mapping())
    write_affine(paths[0], pair_map.linear, pair_map.comm)
    write_displacement(paths[1], *warp)
    write_displacement(paths[2], *_inverse_warp(pair_map, _holding_ends(warp)))


def _write_itk(pair_map: PairMap, paths: Sequence[Path]) -> None:
    """Each way has its field on the grid that it starts from, so neither is resampled."""
    for path, inverse in zip(paths, (False, True), strict=True):
        mapping = pair_map.mapping(inverse=inverse)
        write_composite(path, _without_linear(mapping), mapping.linear)


def _write_fsl(pair_map: PairMap, paths: Sequence[Path]) -> None:
    """A warp holds the whole map, as FNIRT's own does."""
    fixed, moving = fsl.to_fsl(pair_map.fixed), fsl.to_fsl(pair_map.moving)
    fsl.write_flirt(paths[0], fixed @ inv(pair_map.linear) @ inv(moving), pair_map.comm)
    for path, inverse, (start, end) in (
        (paths[1], False, (fixed, moving)),
        (paths[2], True, (moving, fixed)),
    ):
        mapping = pair_map.mapping(inverse=inverse)
        fsl.write_warp(path, _difference(mapping, end, start), mapping.geometry)


def _write_freesurfer(pair_map: PairMap, paths: Sequence[Path]) -> None:
    text = lta.text_of(pair_map.linear, pair_map.fixed, pair_map.moving)
    write_bytes(paths[0], text.encode(), pair_map.comm)


def _write_log_jacobians(pair_map: PairMap, paths: Sequence[Path]) -> None:
    for path, name in zip(paths, LOG_JACOBIANS, strict=True):
        write_image(path, *pair_map.placed(name))


TARGETS = {
    "ants": Target(("0GenericAffine.mat", "1Warp.nii.gz", "1InverseWarp.nii.gz"), _write_ants),
    "itk": Target(("Composite.h5", "InverseComposite.h5"), _write_itk),
    "fsl": Target(("affine.mat", "warp.nii.gz", "inverse_warp.nii.gz"), _write_fsl, True),
    "freesurfer": Target(("affine.lta",), _write_freesurfer, True),
    "log-jacobian": Target(LOGARITHMS, _write_log_jacobians),
}


def _without_linear(mapping: Mapping) -> Placed:
    """The field w, for which the map is L(x + w(x))."""
    same = np.eye(len(mapping.linear))
    return Placed(_difference(mapping, inv(mapping.linear), same), mapping.geometry)


def _difference(mapping: Mapping, of_end: Array, of_start: Array) -> Field:
    """At each voxel x, its image T(x) under one homogeneous matrix, less x under another."""
    field, matrix = mapping.displacement, (of_end - of_start) @ mapping.geometry.matrix

    def at(rows: slice) -> Array:
        return lattice(field.layout, matrix, rows, (of_end[:-1, :-1], field.values[:, rows]))

    return tabulate(field.layout, at, np.float32, field.components)


def _inverse_warp(pair_map: PairMap, grid: Geometry) -> Placed:
    """ANTs keeps the inverse as T⁻¹(y) = z + w′(z) with z = L⁻¹y, so w′ lies in the fixed space.

    It has to be resampled there, so its grid is refined until it is faithful or too large.
    """
    comm, inverse, same = pair_map.comm, pair_map.mapping(inverse=True), np.eye(grid.ndim + 1)
    steps = pair_map.linear, inverse.point_map(), same
    while True:
        warp = Mapping.tabulated(comm, grid, same, steps)
        errors = _errors(warp, inverse, pair_map.fixed)
        worst, finer = extent(comm, errors)[1], tuple(2 * size for size in grid.shape)
        if worst <= _TOLERANCE or prod(finer) > _MOST_REFINED_VOXELS or max(finer) > LONGEST_SIDE:
            break
        grid = grid.rescaled(finer, np.full(grid.ndim, 0.5))
    share = total(comm, errors > _TOLERANCE) / prod(pair_map.moving.shape)
    if share > _NEGLIGIBLE_SHARE:
        warn(
            comm,
            f"ANTs' inverse warp is resampled, and strays by over {_TOLERANCE} voxel at "
            f"{share:.1%} of the voxels, and by up to {worst:.2f}; the files of --to itk are exact",
        )
    return Placed(warp.displacement, grid)


def _errors(warp: Mapping, inverse: Mapping, fixed: Geometry) -> Array:
    """How many fixed voxels ANTs' inverse strays, at this rank's moving voxels that land on one."""
    field, matrix, move = inverse.displacement, inverse.geometry.matrix, warp.point_map()

    def at(rows: slice) -> Array:
        ends = lattice(field.layout, matrix, rows) + field.values[:, rows]
        gaps = move(lattice(field.layout, inverse.linear @ matrix, rows)) - ends
        lands = within(fixed.shape, transform(inv(fixed.matrix), ends))
        return np.asarray(np.linalg.norm(gaps, axis=0) * lands / min(fixed.spacing))

    return tabulate(field.layout, at, np.float32).values


def _holding_ends(warp: Placed) -> Geometry:
    """A field's grid, widened until it holds the points that the field takes its voxels to."""
    (field, grid), same = warp, np.eye(warp.geometry.ndim + 1)
    ends = lattice(field.layout, same, plus=(inv(grid.matrix)[:-1, :-1], field.values), dtype="f4")
    low, high = np.transpose([extent(field.layout.comm, each) for each in ends])
    before, after = (
        np.ceil(beyond - 0.01).clip(0, grid.shape).astype(int)
        for beyond in (-low, high + 1 - grid.shape)
    )
    if not (before + after).any():
        return grid
    same[:-1, -1] = -before
    shape = tuple((before + grid.shape + after).tolist())
    return replace(grid, shape=shape, matrix=grid.matrix @ same, header=None, full=None)
