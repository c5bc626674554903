"""What microscopes say in a TIFF file: voxel sizes, the names of channels, and the frame time."""

from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from parareg.errors import InputError
from parareg.io import units
from parareg.io.images.ome_xml import stored_images

_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: "um"}  # inches are for print
_COARSEST_MICROSCOPE = 0.01  # millimetres; a coarser pixel in a bare resolution tag is for print


@dataclass(frozen=True)
class Metadata:
    """`sizes` has those of the axes X, Y and Z that the file states, in `unit`."""

    sizes: dict[str, float] = field(default_factory=dict)
    unit: str = ""
    stated_by: str | None = None
    channels: tuple[str, ...] = ()
    frame_seconds: float | None = None
    dialect: str = ""


def metadata_of(path: Path, tiff: Any, index: int, warnings: list[str]) -> Metadata:
    """Of one of tifffile's series."""
    series = tiff.series[index]
    if series.kind == "ome":
        stated = list(map(_ome, stored_images(tiff)))
        if len(stated) == len(tiff.series):
            return stated[index]
        if not stated or any(each != stated[0] for each in stated):
            raise InputError(
                f"only {len(tiff.series)} of the {len(stated)} images in {path} can be read, so "
                "their voxel sizes cannot be told apart; save the one that is meant"
            )
        return stated[0]
    if tiff.is_micromanager:
        return _micro_manager(path, tiff, series, warnings)
    channels = series.shape[series.axes.index("C")] if "C" in series.axes else 1
    if tiff.is_imagej:
        return _imagej(tiff.imagej_metadata or {}, series.keyframe, channels, "imagej")
    if tiff.is_lsm and (stated := tiff.lsm_metadata):
        microns = {axis: (1e6 * stated[f"VoxelSize{axis}"], "um") for axis in "XYZ"}
        seconds = units.frame_interval(stated.get("TimeIntervall"), "s")
        return Metadata(*_in_one_unit(microns), "its LSM metadata", frame_seconds=seconds)
    if series.kind == "shaped" and "unit" in (notes := (tiff.shaped_metadata or [])[index]):
        return _imagej(notes, series.keyframe, channels, "")
    unit = _RESOLUTION_UNITS.get(series.keyframe.resolutionunit)
    sizes, _ = _in_one_unit({axis: (_pixel(series.keyframe, axis), unit) for axis in "XY"})
    if unit and sizes and sizes["X"] * (units.millimetres(unit) or 1) < _COARSEST_MICROSCOPE:
        return Metadata(sizes, unit, "its resolution tags")
    return Metadata()


def _ome(pixels: ElementTree.Element) -> Metadata:
    sizes = {
        axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "XYZ"
    }
    return Metadata(
        *_in_one_unit(sizes),
        "its OME metadata",
        tuple(each.get("Name") or "" for each in pixels.findall("{*}Channel")),
        units.frame_interval(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
        "ome",
    )


def _micro_manager(path: Path, tiff: Any, series: Any, warnings: list[str]) -> Metadata:
    """Its own notes count, since its resolution tags are not in the unit that it tells ImageJ."""
    summary = (tiff.micromanager_metadata or {}).get("Summary") or {}
    plane = tiff.pages.first.tags.valueof("MicroManagerMetadata")
    side = _positive(plane.get("PixelSizeUm")) if isinstance(plane, dict) else None
    side = side or summary.get("PixelSize_um")
    sizes = {"X": (side, "um"), "Z": (summary.get("z-step_um"), "um")}
    found = dict(zip(series.axes, series.shape, strict=True))
    for letter, word in (("T", "Frames"), ("Z", "Slices"), ("C", "Channels")):
        if series.kind == "mmstack" and found.get(letter, 1) < int(summary.get(word, 1)):
            warnings.append(
                f"{path} has {found.get(letter, 1)} of the {summary[word]} {word.lower()} that "
                "were planned; if the others are in other files, keep those beside it"
            )
    interval = None if summary.get("CustomIntervals_ms") else summary.get("Interval_ms")
    return Metadata(
        *_in_one_unit(sizes),
        "its Micro-Manager metadata",
        tuple(map(str, summary.get("ChNames") or ())),
        units.frame_interval(interval, "ms"),
        "imagej" if tiff.is_imagej else "",
    )


def _imagej(notes: dict[str, Any], page: Any, channels: int, dialect: str) -> Metadata:
    unit = str(notes.get("unit", "pixel"))
    sizes = {
        "X": (_pixel(page, "X"), unit),
        "Y": (_pixel(page, "Y"), notes.get("yunit", unit)),
        "Z": (notes.get("spacing", 1), notes.get("zunit", unit)),  # ImageJ leaves a 1 out
    }
    # ImageJ keeps a picture's dots per inch as if they were a calibration.
    is_stated = ("unit" in notes or "spacing" in notes) and units.length_unit(unit) != "inch"
    labels = notes.get("Labels")
    labels = list(map(str, labels)) if isinstance(labels, list | tuple) else []
    names = labels[:channels] if labels[:channels] * (len(labels) // channels) == labels else []
    return Metadata(
        *_in_one_unit(sizes if is_stated else {}),
        "its ImageJ metadata",
        tuple(names),
        units.frame_interval(notes.get("finterval"), notes.get("tunit", "s")),
        dialect,
    )


def _pixel(page: Any, axis: str) -> float | None:
    """The inverse of a resolution tag."""
    match page.tags.valueof(f"{axis}Resolution", (1, 1)):
        case (int(pixels), int(length)) if pixels:
            return length / pixels
    return None


def _in_one_unit(stated: dict[str, tuple[Any, Any]]) -> tuple[dict[str, float], str]:
    """The sound sizes, in the unit of X. A file with no X has none."""
    sound = {a: (size, u) for a, (value, u) in stated.items() if (size := _positive(value))}
    if "X" not in sound:
        return {}, ""
    unit = str(sound["X"][1])
    common = units.millimetres(unit)
    sizes = {
        axis: size * (own / common) if common and (own := units.millimetres(given)) else size
        for axis, (size, given) in sound.items()
        if not common or units.millimetres(given)  # A size in an unknown unit is no length.
    }
    return {"Y": sizes["X"]} | sizes, unit


def _positive(value: Any) -> float | None:
    try:
        number = abs(float(value))  # a stack that was scanned downwards has a negative step
    except (TypeError, ValueError):
        return None
    return number if isfinite(number) and 1e-12 < number < 1e12 else None
