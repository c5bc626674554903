"""The images of a TIFF file, or of a set of files: which one is meant, and where its pages are."""

import re
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tifffile import TIFF

from parareg.errors import InputError
from parareg.io.geometry import squeezed
from parareg.io.source import LONGEST_SIDE, SeveralImagesError, Wanted, check_holds, listed, sized
from parareg.spectral.ranks import Array

# These are tifffile's letters for axes. Stage positions and the tiles of a mosaic are images of
# their own. An axis with no name counts planes.
_POSITIONS, _UNNAMED = "RMP", "QI"


@dataclass(frozen=True)
class Stack:
    """One of a file's images. `pages` numbers its pages, by (frame, channel, plane)."""

    series: int | None  # None if each page is a series of its own
    level: int
    pages: Array
    depth: int  # the planes in one page
    samples_are_planes: bool = False

    def page(self, tiff: Any, number: int) -> tuple[Any, int]:
        """The series that a page is in, and its place there."""
        if self.series is None:
            return tiff.series[number], 0
        return tiff.series[self.series].levels[self.level], number


class _Image(NamedTuple):
    """One stage position in one of tifffile's series."""

    series: int
    position: int
    size: str
    is_here: bool  # whether it begins in the file that was opened, and not in another of its set


def chosen(path: Path, tiff: Any, wanted: Wanted, warnings: list[str]) -> Stack:
    """The image that `wanted` names, or else the first in the file itself."""
    every = tiff.series
    if not every:
        raise ValueError("it has no page")
    # Some programs save a stack as one series per page.
    is_stack = len(every) > 1 and every[0].kind != "ome" and len(every) == len(tiff.pages)
    if is_stack and not wanted.part and len({(each.shape, each.dtype) for each in every}) == 1:
        return Stack(None, 0, np.arange(len(every)).reshape(1, 1, -1), every[0].keyframe.imagedepth)

    images = _images(tiff)
    parts = {f"{path}:/{index}": each.size for index, each in enumerate(images)}
    named = re.fullmatch(r"(\d{1,9})(?:/(\d{1,9}))?", wanted.part or "0")
    index, level = (int(named[1]), int(named[2] or 0)) if named else (len(images), 0)
    here = [i for i, each in enumerate(images) if each.is_here]
    if not wanted.part:  # A thumbnail may come first.
        index = next((i for i in here if not every[images[i].series].keyframe.is_reduced), 0)
    if index >= len(images):
        raise SeveralImagesError.of(f"{path} has no image {wanted.part!r}", parts)
    levels = every[images[index].series].levels
    coarser = {f"{path}:/{index}/{i}": sized(each.shape) for i, each in enumerate(levels)}
    if level >= len(levels):
        raise SeveralImagesError.of(f"{path} has no level {level}", coarser)
    if len(levels) > 1 and max(levels[level].shape) > LONGEST_SIDE:
        fitting = {
            name: coarser[name]
            for name, each in zip(coarser, levels, strict=True)
            if max(each.shape) <= LONGEST_SIDE
        }
        raise SeveralImagesError.of(f"{path} has over {LONGEST_SIDE} pixels a side", fitting)
    if len(images) > 1 and len(here) != 1 and not wanted.part:
        del parts[f"{path}:/{index}"]
        warnings.append(
            f"{path} holds {len(images)} images, and the first is used; the others are "
            + listed(parts)
        )
    return _arranged(path, levels[level], wanted, images[index], level)


def images_of_set(path: Path, tiff: Any) -> dict[str, str]:
    """The names of a set's images, if it has several and some lie in other files."""
    images = _images(tiff)
    if len(images) < 2 or all(each.is_here for each in images):
        return {}
    return {f"{path}:/{index}": each.size for index, each in enumerate(images)}


def _images(tiff: Any) -> list[_Image]:
    images = []
    for index, series in enumerate(tiff.series):
        axes = list(zip(series.axes, series.shape, strict=True))
        size = sized([side for letter, side in axes if letter not in _POSITIONS])
        counts = [side if letter in _POSITIONS else 1 for letter, side in axes]
        if prod(counts) > len(series):
            counts = [1] * len(axes)  # The pages cannot hold them, which `_arranged` reports.
        for position, place in enumerate(np.ndindex(*counts)):
            page = series[int(np.ravel_multi_index(place, series.shape)) // series.keyframe.size]
            is_here = page is not None and page.parent.filehandle.path == tiff.filehandle.path
            images.append(_Image(index, position, size, is_here))
    return images


def _arranged(path: Path, series: Any, wanted: Wanted, image: _Image, level: int) -> Stack:
    """Sort a series' axes into stage positions, frames, channels and planes."""
    key = series.keyframe
    letters = list(series.axes if "C" in series.axes else series.axes.replace("E", "C"))
    unnamed = [i for i, letter in enumerate(letters) if letter in _UNNAMED and series.shape[i] > 1]
    if wanted.channel_axis is not None and unnamed and "C" not in letters:
        axis = wanted.channel_axis % len(letters)
        letters[axis] = "C" if axis in unnamed else letters[axis]
    axes = [(letter, size) for letter, size in zip(letters, series.shape, strict=True) if size > 1]
    count = len(axes) - len(squeezed(key.shape))  # The others lie within a page.
    between, within = axes[:count], [letter for letter, _ in axes[count:]]
    total = prod(size for _, size in between)
    if count < 0 or total * key.size != series.size:
        raise ValueError("its pages do not fit its stated shape")
    is_whole = image.is_here and not series.is_multifile
    check_holds(path, total, path.stat().st_size if is_whole else None)
    order = ["Z" if letter in _UNNAMED else letter for letter, _ in between]
    if unknown := [letter for letter in order if letter not in "TCZ" + _POSITIONS]:
        raise InputError(
            f"{path} has an axis {unknown[0]} ({TIFF.AXES_NAMES.get(unknown[0], 'unknown')}), "
            "which is not one of space, time, channels or stage positions; save one stack of it"
        )
    if len(set(order)) < len(order):
        raise InputError(
            f"{path} does not say which of its axes ({sized(series.shape)}, {series.axes}) counts "
            "the planes; give the axis of its channels with --channel-axis, or save one stack"
        )
    absent = [letter for letter in "TCZ" if letter not in order]
    pages = np.arange(total).reshape([size for _, size in between] + [1] * len(absent))
    pages = np.moveaxis(pages, [(order + absent).index(letter) for letter in "TCZ"], [-3, -2, -1])
    pages = pages.reshape(-1, *pages.shape[-3:])[image.position]
    # tifffile stores a stack of three or four planes as one page of colours, unless told not to.
    as_planes = within[:1] == ["Z"] and key.imagedepth == 1 and key.shaped[0] > 1
    depth = key.shaped[0] if as_planes else key.imagedepth
    return Stack(image.series, level, pages, depth, as_planes)
