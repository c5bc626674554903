"""PNG, JPEG and Pillow's other pictures. Positions are in pixels, whatever their resolution."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from parareg.errors import InputError
from parareg.io.atomic import write_bytes
from parareg.io.images.handler import Handler, Output, with_x_last
from parareg.io.source import (
    Legend,
    Source,
    Wanted,
    check_holds,
    colour_names,
    from_extra,
    plain_geometry,
)
from parareg.spectral.field import Box, Field, Shape, of_each_component
from parareg.spectral.ranks import Array

ORIENTATION_TAG = 274
TRANSPOSED = (5, 6, 7, 8)  # the EXIF orientations that swap rows and columns
_SHOWN_AS_RGB = ("P", "PA", "CMYK", "YCbCr", "LAB", "HSV")
_PNG_DEPTH = 24  # where a PNG file has its bits per sample; its colour type follows
_PNG_SAMPLES = {2: 3, 4: 2, 6: 4}  # by colour type


class Picture(Handler):
    """Any 2D picture that Pillow reads."""

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open the picture."""
        return open_source(path, wanted)


class Png(Picture):
    """PNG holds 8 or 16 bits, unchanged."""

    def write(self, output: Output, frames: Iterator[Field]) -> None:
        """Gather the picture, and write it from rank 0."""
        rows, content = _gathered(output, next(frames)), io.BytesIO()
        if rows.ndim == 3 and rows.itemsize > 1:  # Pillow has no 16-bit colours.
            codecs = from_extra("imagecodecs", "microscopy", "a PNG file of 16-bit colours")
            content.write(codecs.png_encode(np.ascontiguousarray(rows)))
        else:
            Image.fromarray(rows).save(content, "PNG")
        write_bytes(output.path, content.getvalue(), output.comm)


class Jpeg(Picture):
    """JPEG holds 8 bits, and changes them a little."""

    def write(self, output: Output, frames: Iterator[Field]) -> None:
        """Gather the picture, and write it from rank 0."""
        rows, content = _gathered(output, next(frames)), io.BytesIO()
        picture = Image.fromarray(rows).convert("L" if rows.ndim == 2 else "RGB")
        picture.save(content, "JPEG", quality=95)
        write_bytes(output.path, content.getvalue(), output.comm)


def open_source(path: Path, wanted: Wanted) -> Source:
    """A 2D picture, upright. As labels, a palette picture gives its indices."""
    with opened(path) as picture:
        check_holds(path, prod(picture.size))
        if picture.format in ("PNG", "GIF", "WEBP") and getattr(picture, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation; save one frame of it")
        # Pillow rotates a TIFF itself.
        way = 1 if picture.format == "TIFF" else picture.getexif().get(ORIENTATION_TAG, 1)
        shape = picture.size if way in TRANSPOSED else picture.size[::-1]
        samples, kind = _sample_count(picture, labels=wanted.labels), picture.format
    with path.open("rb") as file:
        bits, colours = file.read(_PNG_DEPTH + 2)[-2:] if kind == "PNG" else (8, 0)
    has_16_bits = bits == 16 and colours in _PNG_SAMPLES  # of which Pillow keeps 8
    is_deep = has_16_bits and find_spec("imagecodecs") is not None

    def decode() -> Array:
        if is_deep:
            codecs = from_extra("imagecodecs", "microscopy", path)
            values = np.moveaxis(codecs.png_decode(path.read_bytes()), -1, 0)
            return upright(values[: _PNG_SAMPLES[colours]], way)
        with opened(path) as picture:
            values = pixels(picture, labels=wanted.labels)
        if wanted.labels and colours == 0 and bits in (2, 4):  # Pillow stretches these to 255
            values = values // np.uint8(255 // (2**bits - 1))
        return upright(values, way)

    source = _whole(path, shape, _PNG_SAMPLES[colours] if is_deep else samples, decode, wanted)
    source.format = kind or "picture"
    if has_16_bits and not is_deep:
        source.warnings.append(
            f"only 8 of the 16 bits in {path} are read; install the extra parareg[microscopy]"
        )
    return source


def of_pillow(name: str, picture: Image.Image, wanted: Wanted) -> Source:
    """A picture in memory."""
    samples = _sample_count(picture, labels=wanted.labels)
    return _whole(
        name, picture.size[::-1], samples, lambda: pixels(picture, labels=wanted.labels), wanted
    )


def upright(values: Array, orientation: Any) -> Array:
    """Stored rows and columns, on the last two axes, as EXIF's and TIFF's tag says to show them."""
    if orientation in TRANSPOSED:
        values = values.swapaxes(-1, -2)
    down, across = (-1 if orientation in ways else 1 for ways in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return values[..., ::down, ::across]


def pixels(picture: Image.Image, *, labels: bool) -> Array:
    """The values, with any colours on the first axis."""
    if picture.mode in _SHOWN_AS_RGB and not (labels and picture.mode == "P"):
        picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
    values = np.asarray(picture)
    return values if values.ndim == 2 else np.moveaxis(values, -1, 0)


@contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """A picture whose pixels have not been read yet."""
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


def _gathered(output: Output, frame: Field) -> Array:
    """The whole picture as rows and columns, with any colours last."""
    values = with_x_last(frame, output.geometry).gather().astype(output.dtype)
    return values if values.ndim == 2 else np.moveaxis(values, 0, -1)


def _sample_count(picture: Image.Image, *, labels: bool) -> int:
    if picture.mode in _SHOWN_AS_RGB and not (labels and picture.mode == "P"):
        return 3 + picture.has_transparency_data
    return len(picture.getbands())


def _whole(
    name: object, shape: Shape, samples: int, decode: Callable[[], Array], wanted: Wanted
) -> Source:
    def blocks(box: Box, _: Sequence[int]) -> Iterator[Array]:
        yield decode()[of_each_component(box)]

    return Source(
        plain_geometry(name, shape, wanted.spacing, picture=True),
        blocks,
        legend=Legend(samples=colour_names(samples)),
        sized_by=None if wanted.spacing is None else "--spacing",
    )
