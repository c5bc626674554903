"""Readers of PNG, JPEG and TIFF files. Positions are in pixels, whatever their resolution tags."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from parareg.errors import InputError
from parareg.io.source import Source, check_holds, plain_geometry
from parareg.spectral.field import Box, of_each_component
from parareg.spectral.ranks import Array

_ORIENTATION_TAG = 274
_TURNED = (5, 6, 7, 8)  # the EXIF orientations that swap rows and columns


def open_picture(path: Path, spacing: Any, *, labels: bool) -> Source:
    """A 2D picture, upright. With `labels`, a palette picture gives its indices."""
    with _opened(path) as picture:
        check_holds(path, prod(picture.size))
        turned = picture.getexif().get(_ORIENTATION_TAG) in _TURNED
        if picture.format == "PNG" and getattr(picture, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation; save one frame of it")
        # Pillow gives a TIFF's size upright already.
        shape = picture.size if turned and picture.format != "TIFF" else picture.size[::-1]

    def blocks(box: Box) -> Iterator[Array]:
        with _opened(path) as picture:
            yield _pixels(ImageOps.exif_transpose(picture), labels=labels)[of_each_component(box)]

    return Source(plain_geometry(path, shape, spacing, picture=True), blocks)


def open_tiff(path: Path, spacing: Any, *, labels: bool) -> Source:
    """A TIFF picture or stack. Each rank decodes only its own pages."""
    from tifffile import PHOTOMETRIC, TiffFile

    with _refusing_complaints(), TiffFile(path) as tiff:
        series, first = tiff.series[0], tiff.pages.first
        check_holds(path, series.nbytes)
        # Some programs save a stack as one series per page.
        pages = (
            len(tiff.pages)
            if len(tiff.series) == len(tiff.pages) > 1
            else series.size // first.size
        )
        if len(tiff.series) > 1 and any(each.shape != series.shape for each in tiff.series):
            pages = series.size // first.size
        axes = [axis for axis, size in zip(series.axes, series.shape, strict=True) if size > 1]
        stacked = [axis for axis in axes if axis not in "YXS"]
        shape, colours = (first.imagelength, first.imagewidth), first.axes.find("S")
        plain = first.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
        upright = first.tags.valueof(_ORIENTATION_TAG, 1) == 1
    if len(stacked) > 1 or stacked in (["T"], ["C"]):
        raise InputError(
            f"{path} is a time series or has channels (axes {''.join(axes)}); save one"
        )
    if pages == 1 and not (plain and upright):
        return open_picture(path, spacing, labels=labels)

    def decode(tiff: TiffFile, index: int) -> Array:
        try:
            values = tiff.pages[index].asarray()
        except (ValueError, ImportError):  # tifffile needs an extra for LZW and JPEG
            with _opened(path) as picture:
                picture.seek(index)
                return _pixels(picture, labels=labels)
        return values if colours < 0 else np.moveaxis(values, colours, 0)

    def blocks(box: Box) -> Iterator[Array]:
        with _refusing_complaints(), TiffFile(path) as tiff:
            if pages == 1:
                yield decode(tiff, 0)[of_each_component(box)]
            else:
                yield np.stack([decode(tiff, i) for i in range(pages)[box[0]]], axis=-3)

    geometry = plain_geometry(path, (pages, *shape) if pages > 1 else shape, spacing, picture=True)
    return Source(geometry, blocks, slab_axis=0 if pages > 1 else None)


def _pixels(picture: Image.Image, *, labels: bool) -> Array:
    """The values, with any colours on the first axis."""
    if picture.mode == "P" and labels:
        return np.asarray(picture)
    if picture.mode in ("P", "PA", "CMYK", "YCbCr", "LAB", "HSV"):
        picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
    values = np.asarray(picture)
    return values if values.ndim == 2 else np.moveaxis(values, -1, 0)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of large pictures, whose size we check ourselves
        try:
            picture = Image.open(path)
        except Image.DecompressionBombError as error:
            raise InputError(
                f"{path} claims more pixels than Pillow reads ({error}); "
                "if that size is right, save it as TIFF or .npy"
            ) from error
        with picture:
            yield picture


@contextmanager
def _refusing_complaints() -> Iterator[None]:
    """tifffile logs an error on a cut-off file, and goes on with fewer pages: raise it instead."""

    def screen(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            complaints.append(record.getMessage())
        return False

    complaints: list[str] = []
    logger = logging.getLogger("tifffile")
    logger.addFilter(screen)
    try:
        yield
    finally:
        logger.removeFilter(screen)
    if complaints:
        raise ValueError(complaints[0])
