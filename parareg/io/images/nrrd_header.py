"""What an NRRD header says and ITK ignores: its units, its kinds of axes, and Slicer's segments."""

import re
from math import prod
from pathlib import Path
from typing import NamedTuple

from parareg.errors import InputError
from parareg.io.source import Legend, channel_names, colour_names
from parareg.io.units import even_step, frame_interval, millimetres
from parareg.spectral.field import Shape

_SPATIAL_KINDS = {"domain", "space", "time", "???", "none"}
_COLOUR_KINDS = {"vector", "rgb-color", "rgba-color", "3-color", "4-color"}
# A segment's extent counts voxels of the old grid, so it is not kept.
_SEGMENT_KEY = re.compile(r"^(Segment\d+_(?!Extent)\w+):=(.*?)\r?$", re.MULTILINE)


class FurtherAxes(NamedTuple):
    """What an image has beside its axes of space."""

    frames: int
    frame_seconds: float | None
    legend: Legend


def further_axes(
    path: Path, header: str, size: Shape, samples: int, *, is_bytes: bool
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
    if not kinds <= _COLOUR_KINDS or samples > 4 or not (is_colour or len(size) == 2):
        raise InputError(
            f"{path} holds vectors or tensors: {samples} values in each voxel, of the kind "
            f"{min(kinds)}; save one volume of it, or use a field with parareg compose"
        )
    return FurtherAxes(frames, None, Legend(samples=colour_names(samples)))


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
