"""TIFF pictures, stacks and hyperstacks. Each rank decodes only its own part."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC

from parareg.io.geometry import Calibration
from parareg.io.images import pictures
from parareg.io.images.handler import Handler, Output, Pieces, in_slabs
from parareg.io.images.ome_xml import description_apart, first_file
from parareg.io.images.tiff_images import chosen, images_of_set
from parareg.io.images.tiff_metadata import Metadata, metadata_of
from parareg.io.images.tiff_pages import opened, rows_of
from parareg.io.images.tiff_writer import write_tiff
from parareg.io.source import (
    ALPHA,
    PREMULTIPLIED,
    RGB,
    Legend,
    Source,
    Wanted,
    channel_names,
    check_holds,
    plain_geometry,
)
from parareg.spectral.field import Box, Field
from parareg.spectral.ranks import Array

_EXTRA_SAMPLES = {1: PREMULTIPLIED, 2: ALPHA}
_AS_STORED = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)


class Tiff(Handler):
    """Plain TIFF, and the dialects of ImageJ and OME."""

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open the file's first image, or the one that `wanted` names."""
        return open_source(path, wanted)

    def write(self, output: Output, frames: Iterator[Field]) -> None:
        """Write uncompressed pages."""
        write_tiff(output, ([frame] for frame in frames))

    def write_pieces(self, output: Output, frames: Iterable[Pieces]) -> None:
        """The same, a few rows or planes at a time."""
        grid = output.geometry
        axis = grid.ndim - 1 if grid.kind == "medical" else 0
        write_tiff(output, (in_slabs(each, grid.shape, axis, output.comm) for each in frames))


class Companion(Handler):
    """The XML file that describes a set of OME-TIFF files."""

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open the set through its first file."""
        return open_source(first_file(path), wanted)


def set_of(path: Path) -> dict[str, str]:
    """The names of the images in a file's set, if those are several and lie in several files."""
    with opened(path, **_flags_for(path, [])) as tiff:
        return images_of_set(path, tiff)


def open_source(path: Path, wanted: Wanted, **flags: Any) -> Source:
    """The first image, or the one that `wanted` names: `1`, or `1/2` for a level of its pyramid."""
    warnings: list[str] = []
    flags = flags or _flags_for(path, warnings)
    with opened(path, **flags) as tiff:
        stack = chosen(path, tiff, wanted, warnings)
        series, _ = stack.page(tiff, 0)
        key, metadata = series.keyframe, metadata_of(path, tiff, stack.series or 0, warnings)
        if not series.is_multifile:
            check_holds(Path(key.parent.filehandle.path), series.nbytes)
        way = key.tags.valueof(pictures.ORIENTATION_TAG, 1)
        finest = tiff.series[stack.series or 0].keyframe
        zoom = {"Y": finest.imagelength / key.imagelength, "X": finest.imagewidth / key.imagewidth}
        samples, is_first = (
            _sample_names(key),
            key.parent is tiff and key.offset == tiff.pages.first.offset,
        )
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


def _flags_for(path: Path, warnings: list[str]) -> dict[str, Any]:
    """What tifffile must be told of a file whose description lies in another."""
    with opened(path) as tiff:
        described = description_apart(path, tiff, warnings)
    return {"omexml": described} if described else {}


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
