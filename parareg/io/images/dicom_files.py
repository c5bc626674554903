"""The slices that DICOM files hold, from their headers alone."""

import io
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.source import RGB, check_holds, from_extra
from parareg.spectral.ranks import Array

_PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
_TIMES = ("TemporalPositionIndex", "TemporalPositionIdentifier", "NominalCardiacTriggerDelayTime",
          "TriggerTime", "FrameReferenceTime", "AcquisitionNumber")  # fmt: skip
_MILLISECONDS = ("NominalCardiacTriggerDelayTime", "TriggerTime", "FrameReferenceTime")
_CENTIMETRES = 3  # the code of that unit in an ultrasound region
_LONGEST_READ = 4096  # bytes; longer values, and so the pixels, stay in the file


@dataclass(frozen=True, eq=False)
class Slice:
    """One frame of one file. Lengths are LPS millimetres, along the columns first."""

    path: Path
    frame: int
    header: Any  # the file's, without its pixels
    directions: Array | None  # (2, 3)
    corner: Array | None
    pixel: tuple[float, float] | None
    step: float | None  # to the next slice, as stated
    scaling: tuple[float, float]
    moment: tuple[float, ...]  # orders the frames of a time series
    seconds: float | None
    contrast: tuple[str, ...]  # what tells echoes, and phase from magnitude

    @property
    def size(self) -> tuple[int, int]:
        """Columns and rows."""
        return int(self.header.Columns), int(self.header.Rows)

    @property
    def samples(self) -> tuple[str, ...]:
        """The names of its colours, as they are shown."""
        shown = self.header.get("PhotometricInterpretation") == "PALETTE COLOR"
        return RGB if shown or self.header.get("SamplesPerPixel") == 3 else ()


class _Bounded(io.BufferedReader):
    """A file that allocates no more than its size, whatever length a damaged element claims."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(str(path)))
        self._size = path.stat().st_size

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size and min(size, self._size))


def read_file(path: Path, **how: Any) -> Any:
    """A file's data set, even if it lacks the preamble that names its encoding."""
    pydicom = from_extra("pydicom", "dicom", f"reading {path}")
    with _Bounded(path) as file:
        dataset = pydicom.dcmread(file, force=True, **how)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit, little = dataset.original_encoding
        names = pydicom.uid
        explicit = names.ExplicitVRLittleEndian if little else names.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = names.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def slices_in(path: Path) -> list[Slice]:
    """None, for a file that is no image: a report, a directory or a set of contours."""
    with warnings.catch_warnings(action="ignore"):  # of values that bend the standard
        header = read_file(path, defer_size=_LONGEST_READ)
        if not any(name in header for name in _PIXELS):
            kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
            if not len(header) or "Image Storage" in getattr(kind, "name", ""):
                raise ValueError("it has no pixels")
            return []
        count = max(int(_number(header.get("NumberOfFrames")) or 1), 1)
        size = path.stat().st_size
        check_holds(path, count * int(header.Rows) * int(header.Columns))
        check_holds(path, count, size)
        shared = _flattened(header.get("SharedFunctionalGroupsSequence"), 0)
        detector = list(header.get("DetectorInformationSequence") or ())[:1]
        own = header.get("PerFrameFunctionalGroupsSequence")
        return [
            _slice(
                path, frame, count, [*_flattened(own, frame), *shared, header, *detector], header
            )
            for frame in range(count)
        ]


def require_slices(first: Slice) -> None:
    """Refuse a series whose frames are not the slices of a volume."""
    if "MOSAIC" in _listed(first.header.get("ImageType")):
        raise InputError(
            f"{first.path} is a Siemens mosaic, whose slices only private tags place; "
            "convert the series to NIfTI with dcm2niix"
        )
    # Nuclear medicine keeps projections, gates and energy windows in one file too.
    others = ("AngularViewVector", "TimeSlotVector", "EnergyWindowVector", "DetectorVector")
    if varied := [name for name in others if len(set(_listed(first.header.get(name)))) > 1]:
        raise InputError(
            f"the frames of {first.path} differ in their {varied[0]}, so they are no volume; "
            "export one reconstructed volume"
        )


def _slice(path: Path, frame: int, count: int, sources: list[Any], header: Any) -> Slice:
    """`sources` are the data sets that describe the frame, from the most particular."""

    def find(name: str) -> Any:
        return next((v for each in sources if (v := each.get(name)) not in (None, "")), None)

    def numbers(name: str, length: int) -> Array | None:
        values = [_number(each) for each in _listed(find(name))]
        return np.array(values, float) if len(values) == length and None not in values else None

    directions, corner = numbers("ImageOrientationPatient", 6), numbers("ImagePositionPatient", 3)
    directions = None if directions is None or not directions.any() else directions.reshape(2, 3)
    step = _number(find("SpacingBetweenSlices")) or _number(find("SliceThickness"))
    moment = [_number(find(name)) or 0.0 for name in _TIMES]
    stamp = str(find("FrameAcquisitionDateTime") or find("AcquisitionTime") or "")
    seconds = next((t / 1e3 for n in _MILLISECONDS if (t := _number(find(n))) is not None), None)
    is_placed = any("ImagePositionPatient" in each for each in sources[: sources.index(header)])
    if count > 1 and not is_placed:  # the file places its first frame only
        normal = np.cross(*(np.eye(2, 3) if directions is None else directions))
        offsets, duration = numbers("GridFrameOffsetVector", count), _frame_time(header)
        corner = np.zeros(3) if corner is None else corner
        if offsets is not None:
            corner = corner + (offsets[frame] - offsets[0]) * normal
        elif duration:
            moment[0], seconds = frame, frame * duration
        else:
            corner = corner + frame * (step or 1.0) * normal
    scaling = (
        _number(find("RescaleSlope")) or 1.0,
        _number(find("RescaleIntercept")) or 0.0,
    )
    kinds = set(_listed(find("FrameType") or find("ImageType"))[2:]) & {"P", "PHASE", "R", "I"}
    echo = find("EchoNumbers") or find("EffectiveEchoTime")
    order = (*moment, _number(stamp) or 0.0, _number(find("InstanceNumber")) or 0.0, frame)
    sides = (
        numbers(name, 2)
        for name in ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")
    )
    pixel = next(((abs(s[1]), abs(s[0])) for s in sides if s is not None and s.all()), None)
    contrast = (*sorted(kinds), *([f"echo {echo}"] if echo else []))
    return Slice(
        path, frame, header, directions, corner, pixel or _ultrasound_pixel(header), step, scaling,
        order, seconds, contrast,
    )  # fmt: skip


def _frame_time(header: Any) -> float | None:
    """The seconds between the frames of a film; None for a stack."""
    steps = [_number(each) or 0 for each in _listed(header.get("FrameTimeVector"))]
    rate = _number(header.get("CineRate"))
    milliseconds = (
        _number(header.get("FrameTime")) or max(steps, default=0) or (rate and 1e3 / rate)
    )
    if milliseconds:
        return milliseconds / 1e3
    return 1.0 if "TimeSliceVector" in header or header.get("Modality") in ("US", "XA") else None


def _ultrasound_pixel(header: Any) -> tuple[float, float] | None:
    for region in header.get("SequenceOfUltrasoundRegions") or ():
        if all(region.get(f"PhysicalUnits{axis}Direction") == _CENTIMETRES for axis in "XY"):
            across, down = (_number(region.get(f"PhysicalDelta{axis}")) for axis in "XY")
            if across and down:
                return 10 * abs(across), 10 * abs(down)
    return None


def _flattened(groups: Any, index: int) -> list[Any]:
    """The data sets within one item of a sequence of functional groups."""
    if not groups or index >= len(groups):
        return []
    return [e.value[0] for e in groups[index] if e.VR == "SQ" and e.value and not e.tag.is_private]


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if hasattr(value, "__len__") and not isinstance(value, str) else [value]


def _number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if abs(number) < 1e30 else None
