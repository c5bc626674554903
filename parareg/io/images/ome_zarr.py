"""OME-Zarr, through the optional zarr. A rank reads or writes only its own chunks."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io import units
from parareg.io.geometry import Calibration, Geometry, squeezed
from parareg.io.images.arrays import open_array
from parareg.io.images.handler import Handler, Output, Pieces
from parareg.io.images.ome_zarr_metadata import Axis, described, level_paths
from parareg.io.images.ome_zarr_writer import check_store, write_store
from parareg.io.source import (
    MOST_VOXELS,
    Legend,
    SeveralImagesError,
    Source,
    Wanted,
    channel_names,
    check_shape,
    from_extra,
    plain_geometry,
    sized,
)
from parareg.spectral.field import Box, Field
from parareg.spectral.ranks import Array, Comm

_DEEPEST = 3  # groups above an image: a plate has rows, wells and fields


class OmeZarr(Handler):
    """A store of chunked arrays, with a pyramid of each image."""

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open an image with its pyramid. `wanted` may name an image in the store, or a level."""
        zarr = from_extra("zarr", "microscopy", f"reading {path}")
        inner = path / wanted.part.strip("/")
        with warnings.catch_warnings(action="ignore"):
            if not inner.is_dir():
                parts = _images_in(str(path), zarr.open(path, mode="r"))
                raise SeveralImagesError.of(f"{path} has no part {wanted.part!r}", parts)
            node = zarr.open(inner, mode="r")
            if isinstance(node, zarr.Group):
                name = str(path) if inner == path else f"{path}:/{wanted.part}"
                return of_node(name, node, wanted)
            # A level is placed by the group above it.
            for parent in inner.absolute().parents[:2]:
                if any((parent / name).exists() for name in (".zgroup", "zarr.json")):
                    group, level = (
                        zarr.open_group(parent, mode="r"),
                        inner.absolute().relative_to(parent),
                    )
                    if str(level) in (paths := level_paths(group)):
                        finest, *coarser = _levels(str(path), group, wanted)
                        return [finest, *coarser][paths.index(str(level))]
        return replace(open_array(path, node, wanted), format="Zarr array")

    def check(self, path: Path, geometry: Geometry, comm: Comm) -> None:
        """Refuse an oblique grid, and a folder that holds anything else."""
        check_store(path, geometry, comm)

    def write(self, output: Output, frames: Iterator[Field]) -> None:
        """Have each rank fetch the values of its own chunks."""
        write_store(output, (partial(_fetched, frame) for frame in frames))

    def write_pieces(self, output: Output, frames: Iterable[Pieces]) -> None:
        """Have each rank make the values of its own chunks."""
        write_store(output, frames)


def of_node(name: str, group: Any, wanted: Wanted) -> Source:
    """A group that is an image, or holds just one."""
    with warnings.catch_warnings(action="ignore"):
        if not level_paths(group):
            parts = _images_in(name, group)
            if not parts:
                raise InputError(f"{name} is a Zarr group with no image in it; give an OME-Zarr")
            if len(parts) > 1:
                raise SeveralImagesError.of(f"{name} holds {len(parts)} images", parts)
            group = group[next(iter(parts)).removeprefix(_prefix(name))]
            if hasattr(group, "shape"):
                return replace(open_array(name, group, wanted), format="Zarr array")
        finest, *coarser = _levels(name, group, wanted)
    return replace(finest, pyramid=tuple(coarser))


def _fetched(frame: Field, box: Box) -> Array:
    return frame.fetch([np.arange(side.start, side.stop) for side in box])


def _prefix(name: str) -> str:
    return f"{name}/" if ":/" in name else f"{name}:/"


def _images_in(name: str, node: Any, within: str = "", depth: int = _DEEPEST) -> dict[str, str]:
    """The images and bare arrays below a group; or, if it is an image, its levels."""
    if hasattr(node, "shape"):
        return {_prefix(name) + within.rstrip("/"): sized(node.shape)}
    if paths := level_paths(node):
        shapes = {
            within or path: sized(node[path].shape) for path in paths[: 1 if within else None]
        }
        return {_prefix(name) + path.rstrip("/"): shape for path, shape in shapes.items()}
    found: dict[str, str] = {}
    for key, child in sorted(node.members()) if depth else ():
        found |= _images_in(name, child, f"{within}{key}/", depth - 1)
    return found


def _levels(name: str, group: Any, wanted: Wanted) -> list[Source]:
    arrays = [group[path] for path in level_paths(group)]
    stated = described(name, group, [array.shape for array in arrays])
    letters = "".join(axis.letter for axis in stated.axes)
    count = dict(zip(letters, arrays[0].shape, strict=True)).get("c", 1)
    legend = Legend(
        channel_names(stated.channels, count) if count > 1 else (),
        dialect="0.5" if group.metadata.zarr_format == 3 else "0.4",
        axes=letters,
    )
    levels: list[Source] = []
    for array, (scale, offset) in zip(arrays, stated.placements, strict=True):
        source = _level(name, array, stated.axes, scale, offset, arrays[0].shape, wanted)
        source.legend, source.format = legend, f"OME-Zarr {stated.version or legend.dialect}"
        source.warnings = list(stated.warnings)
        if levels:
            source.geometry = replace(source.geometry, full=levels[0].geometry)
        levels.append(source)
    return levels


def _level(
    name: str,
    array: Any,
    axes: list[Axis],
    scale: Array,
    offset: Array,
    finest: Sequence[int],
    wanted: Wanted,
) -> Source:
    if array.dtype.kind not in "biufc" or array.ndim != len(axes):
        raise InputError(
            f"{name} has a level of {sized(array.shape)} {array.dtype} that does not fit its axes"
        )
    letters = [axis.letter for axis in axes]
    sizes = dict(zip(letters, array.shape, strict=True))
    # In the order z, y, x, whatever the array's.
    kept = [letters.index(a) for a in "zyx" if a in letters and finest[letters.index(a)] > 1]
    shape = tuple(array.shape[axis] for axis in kept)
    if len(shape) < 2 or min(array.shape) < 1 or prod(shape) > MOST_VOXELS:
        check_shape(name, squeezed(shape) if min(array.shape) else array.shape)
    stated = [axes[axis].unit for axis in kept]
    unit = stated[-1] if units.length_unit(stated[-1]) else ""
    sides = np.array([units.millimetres(each) or units.millimetres(unit) or 1.0 for each in stated])
    steps, is_given = scale[kept] * sides, False
    if not unit and wanted.spacing is not None:
        given = plain_geometry(name, tuple(finest[axis] for axis in kept), wanted.spacing).spacing
        steps, is_given = given * np.divide([finest[axis] for axis in kept], shape), True
    matrix = np.diag([*steps, 1.0])
    matrix[:-1, -1] = (steps - given) / 2 if is_given else offset[kept] * sides
    matrix[:-1] = matrix[-2::-1].copy()
    if not (np.isfinite(matrix).all() and np.abs(steps).min() > 1e-15):
        raise InputError(f"{name} has a scale of {scale.tolist()}; correct its metadata")
    calibration = Calibration(tuple((np.abs(steps) / sides[-1]).tolist()), unit)

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        for volume in volumes:
            own: dict[str, Any] = dict(zip("tc", divmod(volume, sizes.get("c", 1)), strict=True))
            own |= {letters[axis]: side for axis, side in zip(kept, box, strict=True)}
            values = array[tuple(own.get(letter, 0) for letter in letters)]
            yield values.transpose(np.argsort(np.argsort(kept)))

    time = letters.index("t") if "t" in letters else None
    return Source(
        Geometry(shape, matrix, "microscopy", calibration=calibration),
        blocks,
        sizes.get("t", 1),
        frame_seconds=None if time is None else units.frame_interval(scale[time], axes[time].unit),
        sized_by="--spacing" if is_given else "its OME metadata",
        in_pieces=True,
    )
