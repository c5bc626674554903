"""What microscopes say in a TIFF file: voxel sizes, the names of channels, and the frame time."""

from dataclasses import dataclass, field
from math import isfinite
from typing import Any
from xml.etree import ElementTree

from parareg.io import units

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


def metadata_of(tiff: Any, index: int) -> Metadata:
    """Of one of a file's images."""
    series = tiff.series[index]
    if series.kind == "ome":
        return _ome(tiff.ome_metadata, index)
    channels = series.shape[series.axes.index("C")] if "C" in series.axes else 1
    if tiff.is_imagej:
        return _imagej(tiff.imagej_metadata or {}, series.keyframe, channels, "imagej")
    if tiff.is_lsm and (stated := tiff.lsm_metadata):
        microns = {axis: (1e6 * stated[f"VoxelSize{axis}"], "um") for axis in "XYZ"}
        return Metadata(*_in_one_unit(microns), "its LSM metadata")
    if series.kind == "shaped" and "unit" in (notes := (tiff.shaped_metadata or [])[index]):
        return _imagej(notes, series.keyframe, channels, "")
    unit = _RESOLUTION_UNITS.get(series.keyframe.resolutionunit)
    sizes, _ = _in_one_unit({axis: (_pixel(series.keyframe, axis), unit) for axis in "XY"})
    if unit and sizes and sizes["X"] * (units.millimetres(unit) or 1) < _COARSEST_MICROSCOPE:
        return Metadata(sizes, unit, "its resolution tags")
    return Metadata()


def _ome(xml: str, index: int) -> Metadata:
    pixels = ElementTree.fromstring(xml).findall(".//{*}Image/{*}Pixels")[index]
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
    }
    return {"Y": sizes["X"]} | sizes, unit


def _positive(value: Any) -> float | None:
    try:
        number = abs(float(value))  # a stack that was scanned downwards has a negative step
    except (TypeError, ValueError):
        return None
    return number if isfinite(number) and 1e-12 < number < 1e12 else None
