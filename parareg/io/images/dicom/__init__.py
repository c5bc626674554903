"""The reader of DICOM files and folders, through the optional pydicom."""

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path

from parareg.errors import InputError
from parareg.io.images.dicom.files import Slice, slices_in
from parareg.io.images.dicom.segments import open_segments
from parareg.io.images.dicom.slides import is_level, open_slide, size_of
from parareg.io.images.dicom.stacks import series_of
from parareg.io.images.dicom.volumes import open_volume
from parareg.io.images.handler import Handler
from parareg.io.source import LONGEST_SIDE, SeveralImagesError, Source, Wanted, reading, sized


class Dicom(Handler):
    """DICOM is read, and never written."""

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open one file, of one frame or many."""
        return open_series(path, [path], wanted)


def open_series(name: Path, files: Sequence[Path], wanted: Wanted) -> Source:
    """The one series among some files, or the one that `wanted` names by its number or its UID."""
    logging.getLogger("pydicom").disabled = True  # it repeats there what it raises
    found: list[Slice] = []
    for file in files:
        with reading(file):
            found += slices_in(file)
    with warnings.catch_warnings(action="ignore"):
        chosen = _chosen(name, series_of(found), wanted.part)
        if chosen[0].is_slide:
            source = open_slide(chosen[0])
        elif chosen[0].is_segmentation:
            source = open_segments(chosen, wanted)
        else:
            source = open_volume(name, chosen, wanted)
        source.format = source.format or f"DICOM {_described(chosen)}"
    return source


def _chosen(name: Path, series: dict[str, list[Slice]], part: str) -> list[Slice]:
    if not series:
        raise InputError(f"{name} is DICOM, but holds no image; give a folder of slices")
    named = {
        key: slices
        for key, slices in series.items()
        if part in ("", key, key.partition(".")[0], slices[0].header.get("SeriesInstanceUID"))
    }
    if finest := _finest_level([slices[0] for slices in named.values()]):
        return [finest]
    if len(named) == 1:
        return named.popitem()[1]
    parts = {f"{name}:/{key}": _described(slices) for key, slices in (named or series).items()}
    problem = f"holds {len(named)} DICOM series" if named else f"has no DICOM series {part!r}"
    raise SeveralImagesError.of(f"{name} {problem}", parts)


def _finest_level(files: list[Slice]) -> Slice | None:
    """If the files are one slide, its finest level, unless that is too large to be read."""
    if len({each.header.get("SeriesInstanceUID") for each in files}) != 1:
        return None
    levels = [each for each in files if each.is_slide and is_level(each)]
    sizes = [size_of(each) for each in levels]
    if not all(each.is_slide for each in files) or not sizes or len(set(sizes)) < len(sizes):
        return None
    return max(levels, key=size_of) if max(max(sizes)) <= LONGEST_SIDE else None


def _described(slices: list[Slice]) -> str:
    first = slices[0]
    if first.is_slide:
        return f"{'slide' if is_level(first) else 'label or overview'} of {sized(size_of(first))}"
    return first.described(len(slices))
