"""TIFF pictures, stacks and hyperstacks. Each rank decodes only its own part."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC

from parareg.errors import InputError
from parareg.io.geometry import Calibration, squeezed
from parareg.io.images import pictures
from parareg.io.images.handler import Handler, Output
from parareg.io.images.tiff_metadata import Metadata, metadata_of
from parareg.io.images.tiff_pages import opened, rows_of
from parareg.io.images.tiff_writer import write_tiff
from parareg.io.source import (
    ALPHA,
    LONGEST_SIDE,
    PREMULTIPLIED,
    RGB,
    Legend,
    SeveralImagesError,
    Source,
    Wanted,
    channel_names,
    check_holds,
    listed,
    plain_geometry,
    sized,
)
from parareg.spectral.field import Box, Field
from parareg.spectral.ranks import Array

_EXTRA_SAMPLES = {1: PREMULTIPLIED, 2: ALPHA}
_AS_STORED = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)


@dataclass(frozen=True)
class _Stack:
    """One of a file's images. `pages` numbers its pages, by (frame, channel, plane)."""

    image: int | None  # None if each page is a series of its own
    level: int
    pages: Array
    depth: int  # the planes in one page
    samples_are_planes: bool = False

    def page(self, tiff: Any, number: int) -> tuple[Any, int]:
        """The series that a page is in, and its place there."""
        if self.image is None:
            return tiff.series[number], 0
        return tiff.series[self.image].levels[self.level], number


class Tiff(Handler):
    """Plain TIFF, and the dialects of ImageJ and OME."""

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open the file's first image, or the one that `wanted` names."""
        return open_source(path, wanted)

    def write(self, output: Output, frames: Iterator[Field]) -> None:
        """Write uncompressed pages."""
        write_tiff(output, frames)


def open_source(path: Path, wanted: Wanted, **flags: Any) -> Source:
    """The first image, or the one that `wanted` names: `1`, or `1/2` for a level of its pyramid."""
    warnings: list[str] = []
    with opened(path, **flags) as tiff:
        stack = _chosen(path, tiff, wanted, warnings)
        series, _ = stack.page(tiff, 0)
        key, metadata = series.keyframe, metadata_of(tiff, stack.image or 0)
        if not series.is_multifile:
            check_holds(path, series.nbytes)
        way = key.tags.valueof(pictures.ORIENTATION_TAG, 1)
        finest = tiff.series[stack.image or 0].keyframe
        zoom = {"Y": finest.imagelength / key.imagelength, "X": finest.imagewidth / key.imagewidth}
        samples, is_first = _sample_names(key), key.offset == tiff.pages.first.offset
    frames, channels, planes = stack.pages.shape
    depth = planes * stack.depth
    axes = "Z" * (depth > 1) + ("XY" if way in pictures.TRANSPOSED else "YX")
    sides = {"Z": depth, "Y": key.imagelength, "X": key.imagewidth}
    geometry = plain_geometry(path, tuple(sides[a] for a in axes), wanted.spacing, picture=True)
    kept = [axis for axis in axes if sides[axis] > 1]
    calibration = calibration_of(path, metadata, kept, zoom, wanted, warnings)
    samples = () if stack.samples_are_planes else samples
    split = max(len(samples), 1) if channels > 1 else 1  # each sample counts as a channel then

    def planes_of(tiff: Any, pages: Array, span: slice, rows: slice) -> Array:
        """As (samples, planes, rows, columns), upright."""
        first, last = span.start // stack.depth, (span.stop - 1) // stack.depth
        stored = rows if way == 1 else slice(0, key.imagelength)
        found = [rows_of(path, *stack.page(tiff, int(n)), stored) for n in pages[first : last + 1]]
        found = [each.swapaxes(0, 1) if stack.samples_are_planes else each for each in found]
        values = np.concatenate(found, axis=1)[:, span.start - first * stack.depth :]
        values = values[:, : span.stop - span.start]
        return values if way == 1 else pictures.upright(values, way)[:, :, rows]

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        along = {axis: slice(0, 1) for axis in "ZYX"} | dict(zip(kept, box, strict=True))
        with opened(path, **flags) as tiff:
            for volume in volumes:
                pages = stack.pages.reshape(-1, planes)[volume // split]
                values = planes_of(tiff, pages, along["Z"], along[axes[-2]])
                values = values.reshape(len(values), *(side.stop - side.start for side in box))
                yield values if samples and channels == 1 else values[volume % split]

    source = Source(geometry, blocks, frames, slab_axis=0, legend=Legend(samples=samples))
    if channels > 1:
        source.legend = Legend(channel_names(metadata.channels, channels * split))
    elif stack.pages.size * depth == 1 and is_first and _is_for_show(key, wanted):
        with suppress(OSError):  # Pillow does not know every such kind
            source = pictures.open_source(path, wanted)
    return replace(
        source,
        geometry=replace(geometry, calibration=calibration),
        frame_seconds=metadata.frame_seconds,
        warnings=warnings,
        legend=replace(source.legend, dialect=metadata.dialect),
        format={"ome": "OME-TIFF", "imagej": "ImageJ TIFF"}.get(metadata.dialect, "TIFF"),
        sized_by="--spacing" if wanted.spacing is not None else calibration and metadata.stated_by,
    )


def calibration_of(
    name: object,
    metadata: Metadata,
    axes: Sequence[str],
    zoom: dict[str, float],
    wanted: Wanted,
    warnings: list[str],
) -> Calibration | None:
    """The voxel size along some axes. A step between planes that is not stated is a pixel's."""
    if not metadata.sizes:
        return None
    if "Z" in axes and "Z" not in metadata.sizes and wanted.spacing is None:
        warnings.append(unknown_step(name))
    sizes = {"Z": metadata.sizes["X"]} | metadata.sizes
    return Calibration(tuple(sizes[axis] * zoom.get(axis, 1) for axis in axes), metadata.unit)


def unknown_step(name: object) -> str:
    """The warning of a stack that gives the size of its pixels only."""
    return (
        f"{name} does not say how far apart its planes are, so we take the width of a pixel; "
        "if that is wrong, give --spacing"
    )


def _chosen(path: Path, tiff: Any, wanted: Wanted, warnings: list[str]) -> _Stack:
    every = tiff.series
    if not every:
        raise ValueError("it has no page")
    # Some programs save a stack as one series per page.
    is_stack = len(every) > 1 and every[0].kind != "ome" and len(every) == len(tiff.pages)
    if is_stack and not wanted.part and len({(each.shape, each.dtype) for each in every}) == 1:
        return _Stack(
            None, 0, np.arange(len(every)).reshape(1, 1, -1), every[0].keyframe.imagedepth
        )

    parts = {f"{path}:/{index}": sized(each.shape) for index, each in enumerate(every)}
    named = re.fullmatch(r"(\d{1,9})(?:/(\d{1,9}))?", wanted.part or "0")
    image, level = (int(named[1]), int(named[2] or 0)) if named else (len(every), 0)
    if not wanted.part:  # a thumbnail may come first
        image = next((i for i, each in enumerate(every) if not each.keyframe.is_reduced), 0)
    if image >= len(every):
        raise SeveralImagesError.of(f"{path} has no image {wanted.part!r}", parts)
    levels = every[image].levels
    coarser = {f"{path}:/{image}/{i}": sized(each.shape) for i, each in enumerate(levels)}
    if level >= len(levels):
        raise SeveralImagesError.of(f"{path} has no level {level}", coarser)
    if len(levels) > 1 and max(levels[level].shape) > LONGEST_SIDE:
        fitting = {
            name: coarser[name]
            for name, each in zip(coarser, levels, strict=True)
            if max(each.shape) <= LONGEST_SIDE
        }
        raise SeveralImagesError.of(f"{path} has over {LONGEST_SIDE} pixels a side", fitting)
    if len(every) > 1 and not wanted.part:
        del parts[f"{path}:/{image}"]
        warnings.append(
            f"{path} holds {len(every)} images, and the first is used; the others are "
            + listed(parts)
        )
    return _arranged(path, levels[level], wanted, image, level)


def _arranged(path: Path, series: Any, wanted: Wanted, image: int, level: int) -> _Stack:
    """Sort a series' axes into frames, channels and planes."""
    key = series.keyframe
    letters = list(series.axes)
    unnamed = [i for i, letter in enumerate(letters) if letter in "QI" and series.shape[i] > 1]
    if wanted.channel_axis is not None and unnamed and "C" not in letters:
        axis = wanted.channel_axis % len(letters)
        letters[axis] = "C" if axis in unnamed else letters[axis]
    axes = [(letter, size) for letter, size in zip(letters, series.shape, strict=True) if size > 1]
    count = len(axes) - len(squeezed(key.shape))  # the others lie within a page
    between, within = axes[:count], [letter for letter, _ in axes[count:]]
    if count < 0 or prod(size for _, size in between) * key.size != series.size:
        raise ValueError("its pages do not fit its stated shape")
    check_holds(
        path,
        prod(size for _, size in between),
        None if series.is_multifile else path.stat().st_size,
    )
    order = "".join(letter if letter in "TC" else "Z" for letter, _ in between)
    if len(set(order)) < len(order):
        raise InputError(
            f"{path} does not say which of its axes ({sized(series.shape)}, {series.axes}) counts "
            "the planes; give the axis of its channels with --channel-axis, or save one stack"
        )
    pages = np.arange(prod(size for _, size in between)).reshape([size for _, size in between])
    order += "".join(letter for letter in "TCZ" if letter not in order)
    pages = pages.reshape(*pages.shape, *(1,) * (3 - pages.ndim))
    pages = pages.transpose([order.index(letter) for letter in "TCZ"])
    # tifffile stores a stack of three or four planes as one page of colours, unless told not to.
    as_planes = within[:1] == ["Z"] and key.imagedepth == 1 and key.shaped[0] > 1
    return _Stack(image, level, pages, key.shaped[0] if as_planes else key.imagedepth, as_planes)


def _sample_names(key: Any) -> tuple[str, ...]:
    """A further sample is alpha only if the file says so."""
    count = key.samplesperpixel
    is_colour = key.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and count >= len(RGB)
    names = [*RGB, *map(str, range(3, count))] if is_colour else list(map(str, range(count)))
    for index, meaning in enumerate(key.extrasamples, count - len(key.extrasamples)):
        if index > 0 and meaning in _EXTRA_SAMPLES:
            names[index] = _EXTRA_SAMPLES[meaning]
            break
    return tuple(names) if count > 1 else ()


def _is_for_show(key: Any, wanted: Wanted) -> bool:
    """Whether a single picture is to be read as a viewer shows it: by its palette, say."""
    is_numbers = wanted.labels and key.samplesperpixel == 1
    return key.photometric not in _AS_STORED and key.bitspersample <= 8 and not is_numbers
