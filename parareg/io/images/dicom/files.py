"""The slices that DICOM files hold, from their headers alone."""

import io
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.images.dicom.mosaics import maker_of, tiles_of
from parareg.io.images.dicom.tags import Tags, listed, number, printable, private
from parareg.io.images.dicom.times import Moment, film_times
from parareg.io.source import RGB, check_holds, from_extra, sized
from parareg.spectral.ranks import Array

_PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
# The words in an image's type that tell one contrast from another at the same positions.
_CONTRASTS = {
    "P": "phase", "PHASE": "phase", "PHASE MAP": "phase", "PHASE_MAP": "phase",
    "R": "real", "REAL": "real", "I": "imaginary", "IMAGINARY": "imaginary",
    "W": "water", "WATER": "water", "F": "fat", "FAT": "fat", "ADC": "ADC",
    "IP": "in phase", "IN_PHASE": "in phase",
    "OP": "opposed", "OPP_PHASE": "opposed", "OUT_PHASE": "opposed", "OUT_OF_PHASE": "opposed",
}  # fmt: skip
_GE_COMPONENT, _GE_WORDS = (0x0043, 0x102F), {1: "PHASE", 2: "REAL", 3: "IMAGINARY"}
_CENTIMETRES = 3  # the code of that unit in an ultrasound region
_LONGEST_READ = 4096  # bytes; longer values, and so the pixels, stay in the file


@dataclass(frozen=True, eq=False)
class Slice:
    """One frame of one file. Lengths are LPS millimetres, along the columns first."""

    path: Path
    frame: int
    header: Any  # the file's, without its pixels
    tags: Tags
    directions: Array | None  # (2, 3)
    corner: Array | None
    pixel: tuple[float, float] | None
    step: float | None  # to the next slice, as stated
    scaling: tuple[float, float]
    moment: Moment
    contrast: tuple[str, ...]  # what tells echoes, and phase from magnitude
    window: tuple[slice, slice] | None = None  # its rows and columns within a mosaic

    @property
    def size(self) -> tuple[int, int]:
        """Columns and rows."""
        if self.window:
            rows, columns = self.window
            return columns.stop - columns.start, rows.stop - rows.start
        return int(self.header.Columns), int(self.header.Rows)

    @property
    def samples(self) -> tuple[str, ...]:
        """The names of its colours, as they are shown."""
        shown = self.header.get("PhotometricInterpretation") == "PALETTE COLOR"
        return RGB if shown or self.header.get("SamplesPerPixel") == 3 else ()

    @property
    def is_slide(self) -> bool:
        """Whether its file's frames are the tiles of one picture."""
        return "TotalPixelMatrixColumns" in self.header

    @property
    def is_segmentation(self) -> bool:
        """Whether its file's frames are masks of segments."""
        return "SegmentationType" in self.header or self.header.get("Modality") == "SEG"

    def described(self, count: int) -> str:
        """A series of so many slices like this one, for a message."""
        words = [self.header.get("Modality"), self.header.get("SeriesDescription"), *self.contrast]
        title = printable(" ".join(str(word) for word in words if word))
        return f"{title[:80]}, {count} slice{'s' * (count > 1)} of {sized(self.size)}".lstrip(", ")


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
    """None, for a file that is no image: a report, a directory or a set of contours.

    A whole slide may have a hundred thousand frames, so it gives only its first.
    """
    with warnings.catch_warnings(action="ignore"):  # of values that bend the standard
        header = read_file(path, defer_size=_LONGEST_READ)
        if not any(name in header for name in _PIXELS):
            kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
            if not len(header) or "Image Storage" in getattr(kind, "name", ""):
                raise ValueError("it has no pixels")
            return []
        count = max(int(number(header.get("NumberOfFrames")) or 1), 1)
        size = path.stat().st_size
        check_holds(path, count * int(header.Rows) * int(header.Columns))
        check_holds(path, count, size)
        first = _slice(path, header, 0)
        if first.is_slide:
            return [first]
        if count == 1 and maker_of(header):
            return [replace(first, **tile._asdict()) for tile in tiles_of(header)] or [first]
        slices = [first, *(_slice(path, header, frame) for frame in range(1, count))]
        is_placed = any("ImagePositionPatient" in each for each in first.tags.groups)
        return slices if count == 1 or is_placed or first.is_segmentation else _spread(slices)


def require_slices(slices: list[Slice]) -> None:
    """Refuse a series whose frames are not the slices of a volume."""
    for each in slices:
        if not each.window and (maker := maker_of(each.header)):
            raise InputError(
                f"{each.path} is a {maker} mosaic that lacks the private tags which place its "
                "slices; export it again with those tags, or convert the series with dcm2niix"
            )
    first = slices[0]
    # Nuclear medicine keeps projections, gates and energy windows in one file too.
    others = ("AngularViewVector", "TimeSlotVector", "EnergyWindowVector", "DetectorVector",
              "PhaseVector", "RRIntervalVector", "RotationVector")  # fmt: skip
    if varied := [name for name in others if len(set(listed(first.header.get(name)))) > 1]:
        raise InputError(
            f"the frames of {first.path} differ in their {varied[0]}, so they are no volume; "
            "export one reconstructed volume"
        )


def _slice(path: Path, header: Any, frame: int) -> Slice:
    tags = Tags(header, frame)
    directions = tags.numbers("ImageOrientationPatient", 6)
    sides = (
        tags.numbers(name, 2)
        for name in ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing")
    )
    pixel = next(((abs(s[1]), abs(s[0])) for s in sides if s is not None and s.all()), None)
    return Slice(
        path,
        frame,
        header,
        tags,
        None if directions is None or not directions.any() else directions.reshape(2, 3),
        tags.numbers("ImagePositionPatient", 3),
        pixel or _ultrasound_pixel(header),
        tags.number("SpacingBetweenSlices") or tags.number("SliceThickness"),
        (tags.number("RescaleSlope") or 1.0, tags.number("RescaleIntercept") or 0.0),
        Moment.of(tags, frame),
        _contrast(header, tags),
    )


def _spread(slices: list[Slice]) -> list[Slice]:
    """The frames of a file that places only its first: a dose, a film, or else a stack."""
    first, count = slices[0], len(slices)
    corner = np.zeros(3) if first.corner is None else first.corner
    offsets = first.tags.numbers("GridFrameOffsetVector", count)
    if offsets is None and (times := film_times(first.header, count)):
        moments = (
            each.moment._replace(position=each.frame, elapsed=time)
            for each, time in zip(slices, times, strict=True)
        )
        return [replace(s, corner=corner, moment=m) for s, m in zip(slices, moments, strict=True)]
    offsets = np.arange(count) * (first.step or 1.0) if offsets is None else offsets - offsets[0]
    normal = np.cross(*(np.eye(2, 3) if first.directions is None else first.directions))
    return [replace(each, corner=corner + offsets[each.frame] * normal) for each in slices]


def _contrast(header: Any, tags: Tags) -> tuple[str, ...]:
    words = listed(tags.get("FrameType") or tags.get("ImageType"))[2:]
    words.append(tags.get("ComplexImageComponent"))
    if str(header.get("Manufacturer")).startswith("GE"):
        code = private(header, *_GE_COMPONENT)
        code = int.from_bytes(code, "little") if isinstance(code, bytes) else number(code)
        words.append(_GE_WORDS.get(int(code or 0)))
    kinds = {_CONTRASTS[word] for word in map(str, words) if word in _CONTRASTS}
    echo = tags.get("EchoNumbers") or tags.get("EffectiveEchoTime")
    return (*sorted(kinds), *([f"echo {echo}"] if echo else []))


def _ultrasound_pixel(header: Any) -> tuple[float, float] | None:
    for region in header.get("SequenceOfUltrasoundRegions") or ():
        if all(region.get(f"PhysicalUnits{axis}Direction") == _CENTIMETRES for axis in "XY"):
            across, down = (number(region.get(f"PhysicalDelta{axis}")) for axis in "XY")
            if across and down:
                return 10 * abs(across), 10 * abs(down)
    return None
