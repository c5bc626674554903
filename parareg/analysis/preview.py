"""The small pictures of a run that a review page flips between. Nothing here communicates."""

from collections.abc import Sequence
from io import BytesIO
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from parareg.analysis.canvas import NORMAL, Box, font
from parareg.analysis.mosaic import COLOURS, LEFT_OUT, Slice
from parareg.analysis.panels import fitted, layers

_CELL, _COLUMNS = 256, 3  # The side of a slice's cell in pixels, and the cells in a row.
_QUALITIES = (85, 70, 55, 40, 25)


class Preview(NamedTuple):
    """Three pictures that lie over each other."""

    fixed: bytes | None  # JPEG, unless the image is not at hand
    warped: bytes  # JPEG
    edges: bytes  # PNG, clear but for the edges and the masks' outlines


def preview_of(slices: Sequence[Slice], most_bytes: int) -> Preview:
    """The slices side by side, with as much detail as fits in `most_bytes`."""
    cell = _CELL * (2 if len(slices) == 1 else 1)
    while True:
        fixed, warped, codes = _sheets(slices, cell)
        codes.putpalette(COLOURS[:LEFT_OUT].tobytes())
        edges = _encoded(codes, "PNG", transparency=0, bits=2)
        for quality in _QUALITIES:
            first, second = (
                _encoded(each, "JPEG", quality=quality, optimize=True) for each in (fixed, warped)
            )
            if len(first) + len(second) + len(edges) <= most_bytes or cell < _CELL // 4:
                return Preview(None if slices[0].fixed is None else first, second, edges)
        cell = cell * 3 // 4


def _sheets(slices: Sequence[Slice], cell: int) -> list[Image.Image]:
    """The fixed shades, the warped ones, and the codes of the overlay."""
    sizes = [fitted(each.size, cell, tallest=1) for each in slices]
    boxes, top = [], 0
    for start in range(0, len(sizes), _COLUMNS):
        row = sizes[start : start + _COLUMNS]
        boxes += [Box(i * cell + (cell - size[0]) // 2, top, *size) for i, size in enumerate(row)]
        top += max(height for _, height in row)
    whole = cell * min(len(slices), _COLUMNS), top
    sheets = [Image.new(mode, whole) for mode in "LLP"]
    for box, each, pictures in zip(boxes, slices, layers(slices, boxes), strict=True):
        for sheet, pixels in zip(sheets, pictures, strict=True):
            sheet.paste(
                Image.frombytes(sheet.mode, box[2:], np.ascontiguousarray(pixels).tobytes()),
                box[:2],
            )
        for pen in map(ImageDraw.Draw, sheets[:2]):
            pen.text((box.left + 4, box.top + 4), each.sides[0], 255, font(NORMAL), "la")
            pen.text(
                (box.left + box.width - 4, box.top + 4), each.sides[1], 255, font(NORMAL), "ra"
            )
    return sheets


def _encoded(sheet: Image.Image, kind: str, **how: object) -> bytes:
    content = BytesIO()
    sheet.save(content, kind, **how)
    return content.getvalue()
