"""Whole slides in DICOM, whose frames are the tiles of one picture. A rank decodes its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from parareg.errors import InputError
from parareg.io.images.dicom.files import Slice
from parareg.io.images.dicom.pixels import decoded
from parareg.io.images.dicom.tags import Tags, listed, printable
from parareg.io.nifti_header import geometry_at
from parareg.io.source import LONGEST_SIDE, Legend, Source, channel_names, check_shape, sized
from parareg.spectral.field import Box, of_each_component
from parareg.spectral.ranks import Array


def size_of(slide: Slice) -> tuple[int, int]:
    """The columns and rows of the whole picture."""
    return int(slide.header.TotalPixelMatrixColumns), int(slide.header.TotalPixelMatrixRows)


def is_level(slide: Slice) -> bool:
    """Whether a file shows the scanned tissue, and not the slide's label or a photograph of it."""
    return not {"LABEL", "OVERVIEW"} & set(listed(slide.header.get("ImageType")))


def open_slide(slide: Slice) -> Source:
    """One level of a slide, with its corner at the origin, so that all levels coincide."""
    path, header = slide.path, slide.header
    if slide.is_segmentation:
        raise InputError(
            f"{path} is the segmentation of a whole slide, which is not read; "
            "export it as a label picture"
        )
    if max(size_of(slide)) > LONGEST_SIDE:
        raise InputError(
            f"{path} has {sized(size_of(slide))} pixels, over {LONGEST_SIDE} a side; "
            "give a coarser level of the slide, or convert it to OME-Zarr"
        )
    paths = list(header.get("OpticalPathSequence") or ())
    count = max(int(header.get("NumberOfOpticalPaths") or len(paths)), 1)
    shape = (*size_of(slide), int(header.get("TotalPixelMatrixFocalPlanes") or 1))
    check_shape(path, shape)
    if count > 1 and slide.samples:
        raise InputError(f"{path} has colours in {count} optical paths; export one of them")
    if shape[2] > 1 and not slide.step:
        raise InputError(f"{path} does not say how far apart its focal planes are; export one")
    tiles = _tiles(slide, shape, count)
    placement = np.diag([*(slide.pixel or (1, 1)), abs(slide.step or 1), 1.0])
    placement[:2, 3] = placement.diagonal()[:2] / 2
    dtype = next(decoded([slide], as_shown=True)).dtype
    # Where a scanner skips tiles there is only glass, which is white in a picture of colours.
    glass = np.iinfo(dtype).max if slide.samples else 0

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        low, high = np.transpose([(side.start, side.stop) for side in (*box, slice(0, 1))[:3]])
        sides = np.array([*slide.size, 1])
        meets = ((tiles[:, :3] < high) & (tiles[:, :3] + sides > low)).all(axis=1)
        for volume in volumes:
            block = np.full((len(slide.samples) or 1, *(high - low)), glass, dtype)
            frames = np.flatnonzero(meets & (tiles[:, 3] == volume))
            own = [replace(slide, frame=frame) for frame in frames.tolist()]
            for at, values in zip(tiles[frames, :3], decoded(own, as_shown=True), strict=True):
                start, stop = np.maximum(at, low), np.minimum(at + sides, high)
                tile = values.swapaxes(-1, -2).reshape(-1, *sides)
                inside = [tuple(map(slice, start - each, stop - each)) for each in (low, at)]
                block[of_each_component(inside[0])] = tile[of_each_component(inside[1])]
            block = block.reshape(len(block), *(side.stop - side.start for side in box))
            yield block if slide.samples else block[0]

    names = [printable(each.get("OpticalPathDescription") or "") for each in paths]
    return Source(
        geometry_at(shape, placement),
        blocks,
        legend=Legend(channel_names(names, count) if count > 1 else (), slide.samples),
        sized_by="its header" if slide.pixel else None,
        in_pieces=True,
    )


def _tiles(slide: Slice, shape: tuple[int, int, int], channels: int) -> Array:
    """A row for each frame: its first column and row, its focal plane and its optical path."""
    header, (width, height) = slide.header, slide.size
    frames = int(header.get("NumberOfFrames") or 1)
    counts = channels, shape[2], ceil(shape[1] / height), ceil(shape[0] / width)
    unplaced = InputError(
        f"the {frames} frames of {slide.path} are not the tiles of one picture, or the rest are "
        "in other files; export the slide as one file for each level, or as OME-Zarr"
    )
    if (header.get("ConcatenationUID") and header.get("InConcatenationTotalNumber") != 1) or (
        header.get("DimensionOrganizationType") == "TILED_FULL" and frames != np.prod(counts)
    ):
        raise unplaced
    if header.get("DimensionOrganizationType") == "TILED_FULL" or frames == np.prod(counts) == 1:
        return np.asarray(np.indices(counts).reshape(4, -1)[::-1].T * (width, height, 1, 1))
    paths = [each.get("OpticalPathIdentifier") for each in header.get("OpticalPathSequence") or ()]
    tiles = np.zeros((frames, 4))
    for frame, row in enumerate(tiles):
        tags = Tags(header, frame)
        place = [tags.number(f"{n}PositionInTotalImagePixelMatrix") for n in ("Column", "Row")]
        if None in place or (channels > 1 and tags.get("OpticalPathIdentifier") not in paths):
            raise unplaced
        row[:2] = np.array(place, float) - 1
        row[2] = (tags.number("ZOffsetInSlideCoordinateSystem") or 0) if shape[2] > 1 else 0
        row[3] = paths.index(tags.get("OpticalPathIdentifier")) if channels > 1 else 0
    heights, tiles[:, 2] = np.unique(tiles[:, 2], return_inverse=True)
    if len(heights) != shape[2] or len(np.unique(tiles, axis=0)) < frames:
        raise unplaced
    return tiles.astype(int)
