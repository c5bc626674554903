"""The table of the formats of points and surfaces. Nothing here communicates."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from parareg.errors import InputError
from parareg.io.points import elastix, freesurfer, gifti, meshes, obj, ply, slicer, tables, vtk
from parareg.io.points.pointset import PointSet, checked
from parareg.io.source import reading


class Format(NamedTuple):
    """A format is known by its content if it has a test for that, and else by its name."""

    suffixes: tuple[str, ...]  # that its files may have; none: any
    read: Callable[[Path, int], PointSet]
    starts: Callable[[bytes], bool] | None = None


FORMATS = (
    Format((), freesurfer.read, freesurfer.starts),
    Format((".fcsv", ".csv", ".txt"), slicer.read_fcsv, slicer.starts_fcsv),
    Format((".txt", ".pts"), elastix.read, elastix.starts),
    Format((".csv", ".tsv", ".txt", ".xls"), tables.read),  # ImageJ names its text tables .xls
    Format((".fcsv",), slicer.read_fcsv),
    Format((".json",), slicer.read_json),
    Format((".pts",), elastix.read),
    Format((".gii",), gifti.read),
    Format((".obj",), obj.read),
    Format((".ply",), ply.read),
    Format((".vtk",), vtk.read),
    *(Format((suffix,), meshes.read) for suffix in meshes.MODULES),
)
_NAMES = ", ".join(dict.fromkeys(suffix for each in FORMATS for suffix in each.suffixes))


def holds_points(name: str | os.PathLike[str]) -> bool:
    """Whether a file is to be read as points, and not as an image."""
    return _format_of(Path(name)) is not None or Path(name).suffix.lower() == ".vtp"


def read_points(name: str | os.PathLike[str], ndim: int, *, ras: bool = False) -> PointSet:
    """Read a file for images of `ndim` dimensions. `ras` is the user's word on its axes."""
    path = Path(name)
    with reading(path):
        if not path.stat().st_size:
            raise InputError(f"{path} is empty; copy or export it again")
        if (found := _format_of(path)) is None:
            raise InputError(
                f"{path} is of no format of points that parareg reads; "
                f"save it as one of {_NAMES}, or as a FreeSurfer surface"
            )
        points = found.read(path, ndim)
    if found.read is freesurfer.read and points.axes == "unsaid" and not ras:
        raise InputError(
            f"{path} does not say which volume it was made on, so its place is unknown; "
            "add --ras if its coordinates are the scanner's"
        )
    if points.coordinates.shape[1] < ndim:
        raise InputError(f"{path} holds 2D points, but the images are 3D; give points with a z")
    return replace(points, coordinates=checked(path, points.coordinates))


def check_same_form(source: Path, target: Path) -> None:
    """Refuse a name for the output that would promise another format than the input's."""
    found = _format_of(source)
    if found and found.suffixes and target.suffix.lower() not in found.suffixes:
        raise InputError(
            f"{source} holds points, which come back in their own form, "
            f"so the output {target} must end in {source.suffix}"
        )
    if found and not found.suffixes and target.suffix.lower() in _NAMES.split(", "):
        raise InputError(
            f"{source} comes back as a FreeSurfer surface; name it without {target.suffix}"
        )


def _format_of(path: Path) -> Format | None:
    try:
        with path.open("rb") as file:
            start = file.read(512)
    except (OSError, ValueError):
        start = b""
    for each in FORMATS:
        named = not each.suffixes or path.suffix.lower() in each.suffixes
        if named and (each.starts is None or each.starts(start)):
            return each
    return None
