"""A sheet to draw pictures, words and curves on. Matplotlib would take longer than a small run."""

from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from math import ceil, floor, log10
from pathlib import Path
from struct import pack
from typing import NamedTuple

import numpy as np
from isal import isal_zlib
from PIL import Image, ImageDraw, ImageFont

from parareg.spectral.ranks import Array

INK, FAINT = "#222222", "#dddddd"
SMALL, NORMAL, LARGE = 12, 15, 18
_CURVE_COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c")
_FROM_ABOVE = 2  # PNG's filter that stores each row's difference from the one above
_FINER = 2  # curves are drawn so much larger, and shrunk, for smooth edges


class Box(NamedTuple):
    """In pixels."""

    left: int
    top: int
    width: int
    height: int


class Canvas:
    """A white sheet."""

    def __init__(self, width: int, height: int) -> None:
        self._sheet = Image.new("RGB", (width, height), "white")
        self._pen = ImageDraw.Draw(self._sheet)

    def text(
        self, x: float, y: float, words: str, anchor: str, size: int = NORMAL, colour: str = INK
    ) -> None:
        """One line. `anchor` is Pillow's: left, middle or right, then top, middle or baseline."""
        self._pen.text((x, y), words, colour, font(size), anchor)

    def picture(self, box: Box, pixels: Array) -> None:
        """Framed bytes, grey or (row, column, 3), of the box's size."""
        self._sheet.paste(Image.fromarray(pixels), box[:2])
        self._frame(box)

    def band(self, box: Box, colour: str) -> None:
        """A filled rectangle, for words to stand on."""
        self._pen.rectangle((*box[:2], box.left + box.width, box.top + box.height), colour)

    def curves(self, box: Box, runs: Sequence[tuple[Array, Array]], names: Sequence[str]) -> None:
        """Runs of whole-numbered steps, each with a row of values per name, on a log scale."""
        steps, values = (np.concatenate(parts, axis=-1) for parts in zip(*runs, strict=True))
        shown = values[np.isfinite(values) & (values > 0)]
        low, high = np.log10([shown.min(initial=1) / 1.15, shown.max(initial=1) * 1.15])
        first, last = steps.min() - 0.7, steps.max() + 0.7

        def across(step: Array) -> Array:
            return np.asarray((step - first) / (last - first) * box.width)

        def down(value: Array) -> Array:
            logs = np.log10(np.clip(np.nan_to_num(value), 10**low, 10**high))
            return np.asarray((high - logs) / (high - low) * box.height)

        plot = Image.new("RGB", (_FINER * box.width, _FINER * box.height), "white")
        pen = ImageDraw.Draw(plot)
        for tick in _log_ticks(low, high):
            y = float(down(tick))
            pen.line([0, _FINER * y, plot.width, _FINER * y], "#f0f0f0", _FINER)
            self.text(box.left - 5, box.top + y, f"{tick:g}", "rm", SMALL)
        for tick in _whole_ticks(first, last):
            self.text(
                box.left + float(across(tick)), box.top + box.height + 5, f"{tick}", "mt", SMALL
            )
        for own, rows in runs:
            if own[0] > steps[0]:
                x = _FINER * float(across(own[0] - 0.5))
                pen.line([x, 0, x, plot.height], FAINT, _FINER)
            for row, colour in zip(rows, _CURVE_COLOURS, strict=False):
                points = _FINER * np.stack([across(own), down(row)], axis=-1)
                pen.line(points.ravel().tolist(), colour, _FINER + 1)
                for x, y in points.tolist():
                    pen.ellipse([x - 4, y - 4, x + 4, y + 4], colour)
        self._sheet.paste(plot.reduce(_FINER), box[:2])
        self._frame(box)
        for i, (name, colour) in enumerate(zip(names, _CURVE_COLOURS, strict=False)):
            x = box.left + box.width * (i + 0.5) / len(names)
            self.text(x, box.top + box.height + 50, name, "ms", SMALL, colour)

    def png(self) -> bytes:
        """The sheet as a file. Pillow's encoder takes five times as long."""
        width, height = self._sheet.size
        pixels = np.frombuffer(self._sheet.tobytes(), np.uint8).reshape(height, -1)
        rows = np.full((height, 1 + 3 * width), _FROM_ABOVE, np.uint8)
        rows[0, 1:] = pixels[0]
        np.subtract(pixels[1:], pixels[:-1], out=rows[1:, 1:])
        chunks = (
            b"IHDR" + pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),  # 8 bits each of RGB
            b"IDAT" + isal_zlib.compress(rows.data, 1),
            b"IEND",
        )
        framed = (pack(">I", len(c) - 4) + c + pack(">I", isal_zlib.crc32(c)) for c in chunks)
        return b"\x89PNG\r\n\x1a\n" + b"".join(framed)

    def _frame(self, box: Box) -> None:
        corners = box.left - 1, box.top - 1, box.left + box.width, box.top + box.height
        self._pen.rectangle(corners, outline=INK)


def resized(values: Array, box: Box, *, smooth: bool = True) -> Array:
    """A (row, column) array of numbers, stretched over a box."""
    kind = Image.Resampling.BILINEAR if smooth else Image.Resampling.NEAREST
    return np.asarray(Image.fromarray(np.ascontiguousarray(values, "f")).resize(box[2:], kind))


def wrapped(words: str, width: int, size: int = NORMAL) -> list[str]:
    """Lines of at most `width` pixels, unless one word is longer."""
    lines: list[str] = []
    for word in words.split():
        if lines and font(size).getlength(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


@cache
def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Matplotlib's font, which knows many scripts, without importing it; or else Pillow's."""
    package = find_spec("matplotlib")
    path = Path((package and package.origin) or "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    if path.exists():
        return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)
    return ImageFont.load_default(size)


def _log_ticks(low: float, high: float) -> Array:
    decades = 10.0 ** np.arange(floor(low), ceil(high) + 1, ceil((high - low) / 6))
    ticks = np.outer(decades, (1, 2, 5) if high - low < 2.5 else 1).ravel()
    return np.asarray(ticks[(ticks >= 10**low) & (ticks <= 10**high)])


def _whole_ticks(first: float, last: float) -> Array:
    decade = 10 ** max(floor(log10((last - first) / 7)), 0)
    step = next(n * decade for n in (1, 2, 5, 10) if (last - first) / (n * decade) <= 7)
    return np.arange(ceil(first / step) * step, floor(last) + 1, step)
