"""`info`: how an image will be read, or what a result holds."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from parareg.io.geometry import Geometry
from parareg.io.images import Image, ImageLike, open_image
from parareg.io.nifti_header import file_axes
from parareg.io.source import SeveralImagesError
from parareg.prepare.pair import serving_cell
from parareg.results import contents
from parareg.results.result import load
from parareg.spectral.field import Field
from parareg.spectral.ranks import Comm, checked_comm, ending_all_ranks, extent, on_root, total

_TOWARDS = ("RL", "AP", "IS")  # where each LPS axis leads, backwards and forwards
_OF_A_RESULT = (
    "version", "inputs", "composed_of", "stop_reason", "iterations", "match", "residual_rel",
    "jacobian", "shortfall", "doubts", "warnings", "ranks", "seconds", "options",
)  # fmt: skip


def info(
    image: ImageLike,
    *,
    spacing: Any = None,
    channel_axis: int | None = None,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """How parareg reads an image; or, of a result's folder, how its run went. Collective.

    The key `type` is "image", "result", or "container" for one whose `parts` must be named.

    Args:
        image: A path, or any object that `register` takes.
        spacing: As for `register`.
        channel_axis: As for `register`.
        comm: Any intracommunicator; by default the world.

    Raises:
        InputError: On every rank, for what cannot be read.
    """
    comm = checked_comm(comm)
    with ending_all_ranks(comm):
        if isinstance(image, str | os.PathLike) and on_root(comm, lambda: _is_result(Path(image))):
            result = load(image, comm=comm)
            kept = {key: result.summary[key] for key in _OF_A_RESULT if key in result.summary}
            grids = {"fixed": _grid(result.fixed), "moving": _grid(result.moving)}
            return {"type": "result", "name": os.fspath(image)} | grids | kept
        try:
            opened = open_image(
                image, comm, spacing=spacing, series=True, channel_axis=channel_axis
            )
        except SeveralImagesError as several:
            if ":/" in str(image):  # a part was named, and is not there
                raise
            return {"type": "container", "name": str(image), "parts": several.parts}
        return _image(opened)


def _is_result(path: Path) -> bool:
    held = (path / name for name in (contents.RESULT, contents.CHECKPOINT))
    return any(map(os.path.exists, held)) or (path.name == contents.RESULT and path.is_file())


def _image(image: Image) -> dict[str, Any]:
    source, grid = image.source, image.geometry
    level = image.no_finer_than(serving_cell(grid))
    first = level.frame(0)
    names = source.legend.names
    if source.legend.channels:  # one at a time
        fields = (first.channel(index).read() for index in range(len(names)))
    else:
        whole = first.read(colour=True)
        fields = (Field(whole.layout, v) for v in (whole.values if names else [whole.values]))
    return {
        "type": "image",
        "name": image.name,
        "format": source.format or "array",
        **_grid(grid, is_given=source.sized_by == "--spacing"),
        "voxel_size_from": source.sized_by,
        "levels": [list(each.geometry.shape) for each in (source, *(source.pyramid or ()))],
        "registered_shape": list(level.geometry.shape),
        "frames": source.frames,
        "frame_seconds": source.frame_seconds if source.frames > 1 else None,
        "channels": list(names),
        "needs_channel": bool(source.legend.channels),
        "values": [_values(field) for field in fields],
        "warnings": source.warnings,
    }


def _grid(grid: Geometry, *, is_given: bool = False) -> dict[str, Any]:
    stated = None if is_given else grid.calibration
    axes = {"medical": "ijk", "array": "012"}.get(grid.kind, "zyx"[-grid.ndim :])
    unit = stated.unit if stated else "mm" if grid.is_placed or is_given else ""
    return {
        "shape": list(grid.shape),
        "axes": list(axes[: grid.ndim]),
        "voxel_size": list(stated.sizes if stated else grid.spacing),
        "unit": unit or None,
        "orientation": _orientation(grid),
        "voxel_to_world": (grid.as_exported.matrix + 0.0).tolist(),
    }


def _orientation(grid: Geometry) -> str | None:
    """The side of the patient that each axis runs towards, as in "RAS"."""
    if grid.kind != "medical":
        return None
    shape, placement = file_axes(grid)
    axes = placement[:3, [axis for axis, size in enumerate(shape) if size > 1]].T
    nearest = np.abs(axes).argmax(axis=1)
    letters = "".join(_TOWARDS[w][int(axis[w] > 0)] for axis, w in zip(axes, nearest, strict=True))
    tilt = np.degrees(
        np.arccos(np.min(np.abs(axes).max(axis=1) / np.linalg.norm(axes, axis=1)).clip(0, 1))
    )
    return letters if tilt < 0.1 else f"{letters}, oblique by {tilt:.1f} degrees"


def _values(field: Field) -> dict[str, Any]:
    comm, known = field.layout.comm, np.isfinite(field.values)
    values = field.values if known.all() else field.values[known]
    count, (low, high) = total(comm, values.size), extent(comm, values)
    return {
        "type": field.values.dtype.name,
        "min": low if count else None,
        "mean": total(comm, values) / count if count else None,
        "max": high if count else None,
        "not_finite": int(total(comm, known.size) - count),
    }
