"""The point files of elastix and transformix: a keyword, a count, and a row per point."""

import re
from pathlib import Path

import numpy as np

from parareg.errors import InputError
from parareg.io.points.pointset import PointSet, decimal
from parareg.io.points.tables import plain_number
from parareg.io.text import read_text, sniffed
from parareg.spectral.ranks import Array


def starts(start: bytes) -> bool:
    """Whether a file begins with a count, after any keyword, and goes on with numbers."""
    pattern = r"(?:(?:point|index)\s+\d+\s|\d+[ \t]*[\r\n]\s*[-+.\d]+[-+.\de]*[ \t]+[-+.\d])"
    return bool(re.match(pattern, sniffed(start)))


def read(path: Path, ndim: int) -> PointSet:
    """Physical points after `point`; indices after `index`, or with no keyword."""
    words = read_text(path).split()
    keyword = [words.pop(0)] if words[0].lower() in ("point", "index") else []
    if not words[0].isdecimal():
        raise InputError(f"{path} must begin with 'point' or 'index', and the number of points")
    count, cells = int(words[0]), words[1:]
    if len(cells) != count * ndim:
        raise InputError(
            f"{path} announces {count} points, which for {ndim}D images are {count * ndim} "
            f"numbers, but it has {len(cells)}; correct its count or its rows"
        )
    for place, cell in enumerate(cells):
        where = f"{path}, point {place // ndim + 1}"
        cells[place] = plain_number(where, "xyz"[place % ndim], cell)
        if "," in cell:
            raise InputError(f"{where}: {cell!r} has a comma; elastix reads only decimal points")

    def rewritten(moved: Array, outside: Array) -> bytes:
        rows = (" ".join(map(decimal, point)) for point in moved)
        return "\n".join([*keyword, str(count), *rows, ""]).encode()

    physical = [word.lower() for word in keyword] == ["point"]
    coordinates = np.array(cells, float).reshape(count, ndim)
    return PointSet(coordinates, "lps" if physical else "itk index", rewritten, "as in elastix")
