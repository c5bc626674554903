"""OME-Zarr written a piece at a time: each rank makes and writes its own chunks."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io import units
from parareg.io.atomic import atomic_write, check_writable, writing
from parareg.io.boxes import tiling
from parareg.io.geometry import Geometry
from parareg.io.images.coarser import binned_values
from parareg.io.images.handler import Output, Pieces
from parareg.io.source import Legend, from_extra, numbered
from parareg.spectral.field import Box, Shape
from parareg.spectral.ranks import Array, Comm, agreed, on_root

CHUNK = {2: 512, 3: 64}  # cells a side, by dimension; a piece has two chunks a side
_COARSEST = 256  # the pyramid ends with a level of at most so many cells a side
_MAKER = "parareg"
_COLOURS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}


@dataclass(frozen=True)
class _Upright:
    """A grid's axes put in the order z, y, x, each ascending. Lengths are in `unit`."""

    axes: list[int]
    flips: list[bool]
    shape: Shape
    scale: Array
    offset: Array
    unit: str | None

    @classmethod
    def of(cls, path: Path, geometry: Geometry) -> "_Upright":
        stated = geometry.calibration
        unit = units.length_unit(stated.unit if stated else "mm" if geometry.is_placed else "")
        matrix = geometry.matrix[-2::-1] / (units.millimetres(unit) or 1)
        if geometry.kind == "picture":
            matrix = np.diag([*(stated.sizes if stated else geometry.spacing), 1])[:-1]
        elif geometry.kind == "array":  # as it is, with its last axis as x
            matrix = geometry.matrix[:-1]
        axes = np.abs(matrix[:, :-1]).argmax(axis=1)
        steps = matrix[range(geometry.ndim), axes]
        askew = np.abs(matrix[:, :-1]) @ geometry.shape - np.abs(steps) * np.take(
            geometry.shape, axes
        )
        if len(set(axes)) < geometry.ndim or (askew > 0.01 * np.abs(steps)).any():
            raise InputError(
                f"{path} cannot hold an oblique grid; write .nii.gz, or give an upright --reference"
            )
        shape = tuple(geometry.shape[axis] for axis in axes)
        offset = matrix[:, -1] + np.minimum(steps, 0) * np.subtract(shape, 1)
        return cls(axes.tolist(), (steps < 0).tolist(), shape, np.abs(steps), offset, unit)

    def piece(self, pieces: Pieces, box: Box) -> Array:
        """The values in a box of these axes, as (channels, ...)."""
        own = [
            slice(size - side.stop, size - side.start) if flip else side
            for side, size, flip in zip(box, self.shape, self.flips, strict=True)
        ]
        values = pieces(tuple(own[i] for i in np.argsort(self.axes)))
        values = values if values.ndim > len(box) else values[None]
        values = values.transpose(0, *(1 + axis for axis in self.axes))
        return np.flip(values, tuple(1 + i for i, flip in enumerate(self.flips) if flip))


def check_store(path: Path, geometry: Geometry, comm: Comm) -> None:
    """Refuse a grid that the format cannot hold, and a place that holds anything else."""

    def probe() -> None:
        from_extra("zarr", "microscopy", f"writing {path}")
        _Upright.of(path, geometry)
        if path.exists() and not is_ours(path):
            raise InputError(f"{path} exists, and what it holds would be lost; name a new store")

    on_root(comm, probe)
    check_writable(path, comm, folder=True)


def is_ours(path: Path) -> bool:
    """Whether a folder holds nothing but a store that this module wrote."""
    try:
        if (path / "zarr.json").exists():
            stated = json.loads((path / "zarr.json").read_bytes())["attributes"]["ome"]
        else:
            stated = json.loads((path / ".zattrs").read_bytes())
        (image,) = stated["multiscales"]
        own = {level["path"] for level in image["datasets"]} | {"zarr.json", ".zattrs", ".zgroup"}
        return image["metadata"]["method"] == _MAKER and {p.name for p in path.iterdir()} <= own
    except (OSError, ValueError, KeyError, TypeError):
        return False


def write_store(output: Output, frames: Iterable[Pieces]) -> None:
    """Write the frames and their pyramid. Collective."""
    path, comm, geometry, count = output.path, output.comm, output.geometry, output.frames
    dtype, legend, frame_seconds = output.dtype, output.legend, output.frame_seconds
    check_store(path, geometry, comm)
    zarr, grid = from_extra("zarr", "microscopy", path), _Upright.of(path, geometry)
    outer = {"t": count, "c": len(legend.names) or 1, "z": 1}
    outer = {
        a: n
        for a, n in outer.items()
        if (n > 1 or a in legend.axes) and (a, geometry.ndim) != ("z", 3)
    }
    factors = list(_halvings(grid))
    shapes = [tuple(ceil(n / f) for n, f in zip(grid.shape, each, strict=True)) for each in factors]

    def place(time: int, channel: int, box: Box) -> Any:
        return (*({"t": time, "c": channel, "z": 0}[axis] for axis in outer), *box)

    with atomic_write(path, comm) as temporary:

        def create() -> None:
            with writing(path):
                version = "0.5" if legend.dialect == "0.5" else "0.4"
                stated = _metadata(
                    grid, list(outer), factors, legend, frame_seconds, version, dtype
                )
                _create(zarr, temporary, stated, list(outer.values()), shapes, dtype, version)

        on_root(comm, create)
        with agreed(comm), writing(path):
            levels = [zarr.open_array(temporary / str(i), mode="r+") for i in range(len(shapes))]
        for time, pieces in enumerate(frames):
            for box in _own_boxes(comm, grid.shape, 2 * CHUNK[geometry.ndim]):
                values = grid.piece(pieces, box)
                with agreed(comm), writing(path):
                    for channel, block in enumerate(values if values.size else ()):
                        levels[0][place(time, channel, box)] = block
        for level in range(1, len(shapes)):
            steps = (factors[level] // factors[level - 1]).tolist()
            with agreed(comm), writing(path):
                boxes = _own_boxes(comm, shapes[level], CHUNK[geometry.ndim])
                for box, time, channel in product(boxes, range(count), range(outer.get("c", 1))):
                    if box[0].stop:
                        finer = [
                            slice(s.start * f, s.stop * f) for s, f in zip(box, steps, strict=True)
                        ]
                        block = levels[level - 1][place(time, channel, tuple(finer))]
                        levels[level][place(time, channel, box)] = binned_values(
                            block, steps, pick=legend.labels
                        )


def _own_boxes(comm: Comm, shape: Shape, side: int) -> list[Box]:
    """This rank's share of the boxes that tile a grid. All ranks get equally many, some empty."""
    boxes = tiling(shape, [side] * len(shape))
    boxes += [(slice(0, 0),) * len(shape)] * (-len(boxes) % comm.size)
    return boxes[comm.rank :: comm.size]


def _halvings(grid: _Upright) -> Iterator[Array]:
    """Each level's cell, in cells of the finest. An axis of coarse cells waits for the others."""
    factors = np.ones(len(grid.shape), int)
    yield factors
    while (sizes := np.ceil(grid.shape / factors)).max() > _COARSEST:
        cells = grid.scale * factors
        factors = factors * np.where(
            (cells < 1.5 * cells[sizes > _COARSEST].min()) & (sizes > 3), 2, 1
        )
        yield factors


def _metadata(
    grid: _Upright,
    outer: list[str],
    factors: list[Array],
    legend: Legend,
    frame_seconds: float | None,
    version: str,
    dtype: np.dtype[Any],
) -> dict[str, Any]:
    space = {"type": "space"} | ({"unit": grid.unit} if grid.unit else {})
    time = {"type": "time"} | ({"unit": "second"} if frame_seconds else {})
    kinds = {"t": time, "c": {"type": "channel"}}
    axes = [{"name": a} | kinds.get(a, space) for a in (*outer, *"zyx"[-len(grid.shape) :])]
    leading = [(frame_seconds or 1.0) if axis == "t" else 1.0 for axis in outer]
    datasets = []
    for index, factor in enumerate(factors):
        centre = 0 if legend.labels else (factor - 1) / 2  # labels are picked, not averaged
        scale, offset = (grid.scale * factor).tolist(), (grid.offset + centre * grid.scale).tolist()
        steps = [
            {"type": "scale", "scale": leading + scale},
            {"type": "translation", "translation": [0.0] * len(outer) + offset},
        ]
        datasets.append({"path": str(index), "coordinateTransformations": steps})
    kind = "nearest" if legend.labels else "mean"
    image = {
        "name": "",
        "axes": axes,
        "datasets": datasets,
        "type": kind,
        "metadata": {"method": _MAKER},
    }
    stated: dict[str, Any] = {"multiscales": [image]}
    if legend.names != numbered(len(legend.names)):
        low, high = (0, 1) if dtype.kind in "fc" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        window = {"min": low, "max": high, "start": low, "end": high}
        shown = [
            {"label": n, "color": _COLOURS.get(n, "FFFFFF"), "window": window} for n in legend.names
        ]
        stated["omero"] = {"channels": shown}
    if version == "0.5":
        return {"ome": {"version": version} | stated}
    image["version"] = version
    return stated


def _create(
    zarr: Any,
    path: Path,
    stated: dict[str, Any],
    outer: list[int],
    shapes: list[Shape],
    dtype: np.dtype[Any],
    version: str,
) -> None:
    group = zarr.open_group(
        path, mode="w", zarr_format=3 if version == "0.5" else 2, attributes=stated
    )
    names = [axis["name"] for axis in stated.get("ome", stated)["multiscales"][0]["axes"]]
    nested = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    for index, shape in enumerate(shapes):
        group.create_array(
            str(index),
            shape=(*outer, *shape),
            chunks=(*[1] * len(outer), *(min(size, CHUNK[len(shape)]) for size in shape)),
            dtype=dtype,
            fill_value=0,
            **({"dimension_names": names} if version == "0.5" else nested),
        )
