"""What an NRRD header says and ITK ignores: its units, its kinds of axes, and Slicer's segments."""

import re
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parareg.errors import InputError
from parareg.io.oriented import IN_ITK, Order, Oriented
from parareg.io.source import Legend, channel_names, colour_names, numbered
from parareg.io.units import even_step, frame_interval, millimetres
from parareg.spectral.field import Shape

_SPATIAL_KINDS = {"domain", "space", "time", "???", "none"}
_COLOUR_KINDS = {"vector", "rgb-color", "rgba-color", "3-color", "4-color"}
_VECTOR_KINDS = {
    "vector",
    "covariant-vector",
    "normal",
    "2-vector",
    "3-vector",
    "3-gradient",
    "3-normal",
}
_ORDERS: dict[str, Order] = {
    "symmetric-matrix": "upper",
    "masked-symmetric-matrix": "masked",
    "matrix": "full",
}
_TENSOR_KINDS = {f"{size}d-{kind}": order for size in (2, 3) for kind, order in _ORDERS.items()}
_SIGNS = {"lps": (1, 1, 1), "ras": (-1, -1, 1), "las": (1, -1, 1)}  # that turn each space into LPS
# A segment's extent counts voxels of the old grid, so it is not kept.
_SEGMENT_KEY = re.compile(r"^(Segment\d+_(?!Extent)\w+):=(.*?)\r?$", re.MULTILINE)


class FurtherAxes(NamedTuple):
    """What an image has beside its axes of space."""

    frames: int
    frame_seconds: float | None
    legend: Legend


def further_axes(
    path: Path, header: str, size: Shape, samples: int, *, is_bytes: bool, oriented: bool
) -> FurtherAxes:
    """The meaning of the `samples` that ITK finds in each voxel. MetaImage has no such header."""
    segments, frames = tuple(_SEGMENT_KEY.findall(header)), prod(size[3:])
    kinds = set(_field(header, "kinds").lower().split()) - _SPATIAL_KINDS or {"vector"}
    domain = [kind for kind in _field(header, "kinds").lower().split() if kind in _SPATIAL_KINDS]
    if "time" in domain[:3] and size[domain.index("time")] > 1:
        raise InputError(
            f"{path} has time among its first three axes; save it with time as the fourth"
        )
    if samples == 1:
        return FurtherAxes(frames, None, Legend(segments=segments))
    if kinds == {"list"} and frames == 1:
        # Slicer lists the frames of a sequence as it lists the layers of a segmentation.
        if times := re.search(r"^axis (\d) index values:=(.*)$", header, re.MULTILINE):
            units = re.findall(r'"([^"]*)"', _field(header, "units"))
            unit = units[int(times[1])] if int(times[1]) < len(units) else ""
            return FurtherAxes(samples, _even_step(times[2].split(), unit), Legend())
        return FurtherAxes(1, None, Legend(_layer_names(segments, samples), segments=segments))
    is_colour = samples in (3, 4) and (is_bytes or kinds != {"vector"})
    stated = _oriented_by(path, header, min(kinds), samples) if oriented else None
    if not kinds <= _COLOUR_KINDS or samples > 4 or not (is_colour or len(size) == 2):
        if stated:
            return FurtherAxes(frames, None, Legend(samples=numbered(samples), oriented=stated))
        raise InputError(
            f"{path} holds vectors or tensors: {samples} values in each voxel, of the kind "
            f"{min(kinds)}; save one volume of it, or use a field with parareg compose"
        )
    # ITK calls a picture's colours and stains vectors too, so the user must say which these are.
    if stated and (is_bytes or stated.frame is None):
        stated = stated._replace(kind=None)
    return FurtherAxes(frames, None, Legend(samples=colour_names(samples), oriented=stated))


def as_list(header: str, path: Path) -> str | None:
    """If a file holds tensors, which SimpleITK refuses, a header that lists their components."""
    kinds = _field(header, "kinds").split()
    if not _TENSOR_KINDS.keys() & {kind.lower() for kind in kinds}:
        return None
    listed = ("list" if kind.lower() in _TENSOR_KINDS else kind for kind in kinds)
    lines, detached = header.splitlines(), _field(header, "data ?file").strip()
    kept = [line for line in lines if not re.match(r"(kinds|data ?file):", line)]
    kept += [f"kinds: {' '.join(listed)}"] + [f"line skip: {len(lines) + 1}"] * (not detached)
    data = path.parent / detached if detached else path
    return "\n".join([*kept, f"data file: {data.absolute()}", ""])


def oriented_lines(legend: Legend, ndim: int) -> tuple[str, list[str]]:
    """The kind of an output's axis of components, and the lines that say where they point."""
    if not (legend.oriented and legend.oriented.kind):
        return "list", []
    frame = legend.oriented.frame or ()
    kind = "vector" if legend.oriented.kind == "vectors" else f"{len(frame)}D-symmetric-matrix"
    directions = " ".join(f"({','.join(map(str, each))})" for each in frame)
    return kind, [f"measurement frame: {directions}"] * (len(frame) == ndim)


def _oriented_by(path: Path, header: str, kind: str, samples: int) -> Oriented | None:
    """Without a measurement frame, only vectors in ITK's own space have axes that all agree on."""
    if not header:
        return IN_ITK
    if kind not in _VECTOR_KINDS | _TENSOR_KINDS.keys():
        return None
    words = _field(header, "space").strip().lower().removesuffix("-time").split("-")
    space = words[0] if len(words) == 1 else "".join(word[:1] for word in words)
    signs, frame = _SIGNS.get(space, (1, 1, 1)), None
    if stated := re.findall(r"\((.*?)\)", _field(header, "measurement frame")):
        directions = np.array([each.split(",") for each in stated], float)
        if not np.allclose(directions @ directions.T, np.eye(len(directions)), atol=0.01):
            raise InputError(f"{path} has a measurement frame that is no rotation; correct it")
        frame = tuple(map(tuple, (directions * signs[: len(directions)]).tolist()))
    if kind in _TENSOR_KINDS:
        return Oriented("tensors", None, _TENSOR_KINDS[kind], frame)
    usual = "itk" if frame is None and signs == _SIGNS["lps"] else None
    # ITK writes any list of values in a voxel as a vector, so other lengths may be anything.
    return Oriented("vectors" if samples <= 3 else None, usual, "upper", frame)


def space_unit(path: Path, header: str) -> float:
    """The millimetres in the header's unit of length."""
    stated = re.findall(r'"([^"]*)"', _field(header, "space units"))[:3]
    if not stated:
        each = re.findall(r'"([^"]*)"', _field(header, "units"))
        kinds = _field(header, "kinds").split() or ["domain"] * len(each)
        spatial = (kind in _SPATIAL_KINDS - {"time"} for kind in kinds)
        stated = [unit for unit, is_space in zip(each, spatial, strict=False) if is_space][:3]
    units = set(filter(None, stated)) or {"mm"}
    size, *others = {millimetres(unit) for unit in units}
    if others or size is None:
        raise InputError(f"{path} has the units {sorted(units)}; save it in millimetres")
    return size


def segment_lines(legend: Legend, shape: Shape) -> list[str]:
    """The lines by which Slicer knows a segmentation's names, colours and layers."""
    extent = " ".join(f"0 {size - 1}" for size in (*shape, 1)[:3])
    names = dict.fromkeys(key.partition("_")[0] for key, _ in legend.segments)
    extents = [f"{name}_Extent:={extent}" for name in names]
    return [f"{key}:={value}" for key, value in legend.segments] + extents


def _field(header: str, name: str) -> str:
    line = re.search(rf"^{name}: *(.*)$", header, re.MULTILINE)
    return line[1] if line else ""


def _layer_names(segments: tuple[tuple[str, str], ...], count: int) -> tuple[str, ...]:
    """Each layer is named after the segments that it holds."""
    stated, names = dict(segments), [list[str]() for _ in range(count)]
    for key, name in segments:
        if number := re.fullmatch(r"Segment(\d+)_Name", key):
            layer = stated.get(f"Segment{number[1]}_Layer", number[1])
            if layer.isdecimal() and int(layer) < count:
                names[int(layer)].append(name)
    return channel_names(["+".join(each) for each in names], count)


def _even_step(times: list[str], unit: str) -> float | None:
    try:
        return frame_interval(even_step(list(map(float, times))), unit)
    except ValueError:  # The index of a sequence may be any text.
        return None
