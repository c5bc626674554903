"""The reader of a folder with a picture per plane, in the natural order of their names."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Calibration
from parareg.io.images import pictures, tiff
from parareg.io.source import (
    Legend,
    SeveralImagesError,
    Source,
    Wanted,
    plain_geometry,
    reading,
    sized,
)
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array

_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
# The word before a number that counts frames or channels.
_COUNTERS = {"T": r"(t|tp|time|timepoint)", "C": r"(c|ch|chan|channel)"}
_POSITION = r"(?<![a-z])(?<!z[_ -])(pos|position|tile)[_ -]?$"


def open_planes(folder: Path, files: dict[Path, bool], wanted: Wanted) -> Source:
    """`files` are the folder's pictures, and whether each is a TIFF. A rank opens only its own."""
    warnings: list[str] = []
    chosen = _one_family(folder, list(files), wanted.part, warnings)
    within = Wanted(labels=wanted.labels)

    def open_plane(path: Path) -> Source:
        if files[path]:
            return tiff.open_source(path, within, is_ome=False)
        return pictures.open_source(path, within)

    with reading(chosen[0]):
        if files[chosen[0]] and (parts := tiff.set_of(chosen[0])):
            raise SeveralImagesError.of(f"{folder} holds a set of {len(parts)} images", parts)
        first = open_plane(chosen[0])
        whole: Source = (tiff if files[chosen[0]] else pictures).open_source(
            chosen[0], wanted._replace(part="")
        )
    if len(chosen) == 1 or _volume(whole) == len(chosen) * _volume(first):
        whole.warnings += warnings  # OME's metadata joins the files, in its own order
        return whole
    if first.geometry.ndim == 3 or first.frames > 1:
        parts = {str(path): "a file" for path in chosen}
        raise SeveralImagesError.of(f"{folder} is a folder of stacks, not of planes", parts)

    table = _arranged(folder, chosen, warnings)
    frames, channels, depth = table.shape
    if channels > 1 and first.legend.channels:
        raise InputError(f"{folder} has channels both in and among its files; save one stack")
    shape = (depth,) * (depth > 1) + first.geometry.shape
    stated = whole.geometry.calibration
    if stated and depth > 1:
        stated = Calibration((stated.sizes[-1], *stated.sizes[-2:]), stated.unit)
        warnings += [tiff.unknown_step(folder)] * (wanted.spacing is None)
    geometry = plain_geometry(folder, shape, wanted.spacing, picture=True)
    legend = replace(first.legend, dialect=whole.legend.dialect)
    if channels > 1:
        legend = Legend(tuple(map(str, range(channels * (len(first.legend.samples) or 1)))))
    return Source(
        replace(geometry, calibration=stated),
        _reader(table, first, open_plane),
        frames,
        slab_axis=0,
        warnings=warnings,
        legend=legend,
        format=f"folder of {len(chosen)} pictures",
        sized_by="--spacing" if wanted.spacing is not None else whole.sized_by,
    )


def _reader(
    table: Array, first: Source, open_plane: Callable[[Path], Source]
) -> Callable[[Box, Sequence[int]], Iterator[Array]]:
    _, channels, depth = table.shape
    splits = channels > 1 and bool(first.legend.samples)  # each sample counts as a channel then
    inner = len(first.legend.samples if splits else first.legend.channels) or 1

    def read(path: Path, box: Box, part: int) -> Array:
        with reading(path):
            plane = open_plane(path)
            if _described(plane) != _described(first):
                raise InputError(
                    f"{path} is {_described(plane)}, but the first plane is {_described(first)}; "
                    "move it out of the folder"
                )
            (values,) = plane.blocks(box, [0 if splits else part])
        return values[part] if splits else values

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        for volume in volumes:
            paths = table.reshape(-1, depth)[volume // inner][box[0] if depth > 1 else slice(1)]
            planes = [read(path, box[-2:], volume % inner) for path in paths]
            yield np.stack(planes, axis=-3) if depth > 1 else planes[0]

    return blocks


def _volume(source: Source) -> int:
    return prod(source.geometry.shape) * source.frames * (len(source.legend.channels) or 1)


def _described(plane: Source) -> str:
    count = len(plane.legend.names)
    return sized(plane.geometry.shape) + (f" with {count} channels" if count else "")


def _natural(path: Path) -> list[str | float]:
    """A name's words and numbers, in turn."""
    parts = _NUMBER.split(path.stem.casefold())
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def _one_family(folder: Path, files: list[Path], part: str, warnings: list[str]) -> list[Path]:
    """The files whose names differ only in their numbers; or all, if no two are so alike."""
    families: dict[str, list[Path]] = defaultdict(list)
    for path in sorted(files, key=lambda path: (_natural(path), path.name)):
        families[_NUMBER.sub("N", path.stem) + path.suffix.lower()].append(path)
    numerous = {name: paths for name, paths in families.items() if len(paths) > 1}
    if part in families:
        return families[part]
    if part or len(numerous) > 1:
        parts = {f"{folder}:/{name}": f"{len(paths)} files" for name, paths in numerous.items()}
        problem = f"no files like {part!r}" if part else "several runs of numbered pictures"
        raise SeveralImagesError.of(f"{folder} has {problem}", parts)
    if not numerous:
        if len(files) > 1:
            raise InputError(
                f"the names of the pictures in {folder} give no order of planes; "
                "give one file, or number them alike, as plane_1.tif and plane_2.tif"
            )
        return files
    (chosen,) = numerous.values()
    if strays := sorted(path.name for path in set(files) - set(chosen)):
        warnings.append(
            f"{', '.join(strays[:5])} in {folder} is not named as the planes are, and is left out"
        )
    return chosen


def _arranged(folder: Path, files: list[Path], warnings: list[str]) -> Array:
    """The files by (frame, channel, plane), from the numbers in their names."""
    numbers = np.array([_natural(path)[1::2] for path in files]).reshape(len(files), -1)
    counters: dict[str, list[int]] = {"T": [], "C": [], "Z": []}
    for place, word in enumerate(_natural(files[0])[:-1:2]):
        if len(set(numbers[:, place])) > 1:
            named = (
                a for a, w in _COUNTERS.items() if re.search(rf"(?<![a-z]){w}[_ -]?$", str(word))
            )
            counters[next(named, "Z")].append(place)
            if re.search(_POSITION, str(word)):
                raise InputError(
                    f"the numbers in the names in {folder}, such as {files[-1].name}, count stage "
                    "positions, not planes; give one file, or a folder with one position"
                )
    distinct = [len(set(numbers[:, place])) for place in counters["Z"]]
    if len(files) in distinct:  # one number orders them all; any other is a stamp
        counters = {"T": [], "C": [], "Z": [counters["Z"][distinct.index(len(files))]]}
    places = [
        np.unique(numbers[:, own], axis=0, return_inverse=True)[1].ravel()
        if own
        else [0] * len(files)
        for own in counters.values()
    ]
    table = np.full([max(place) + 1 for place in places], None)
    table[tuple(places)] = files
    is_grid = len(counters["Z"]) > 1 and prod(distinct) == table.shape[2]
    if table.size != len(files) or None in table or is_grid:
        raise InputError(
            f"the numbers in the names in {folder}, such as {files[-1].name}, give no one stack: "
            "some files are missing or doubled, or a number counts something else; "
            "keep one stack there, or mark channels as c0 and frames as t0"
        )
    if len(counters["Z"]) == 1:
        steps = np.diff(np.unique(numbers[:, counters["Z"][0]]))
        if steps.max() > 1.5 * steps.min():
            warnings.append(
                f"the numbers of the planes in {folder} have gaps; the planes are taken as "
                "evenly spaced, so check that none is missing"
            )
    return table
