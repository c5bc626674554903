"""Tables of points, as people, spreadsheets, napari, ImageJ and Slicer save them."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.points.pointset import FARTHEST, Axes, PointSet
from parareg.io.text import read_text
from parareg.spectral.ranks import Array

OUTSIDE = "outside"
_DELIMITERS = ",;\t|"
_AXIS = re.compile(r"#?\s*([a-z])(?:[ _]*[(\[]?(mm|px|pixels?)[)\]]?)?")
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal, or a number of thousands
_SUMMARIES: dict[str, Callable[..., Any]] = {
    "total": np.sum,
    "sum": np.sum,
    "mean": np.mean,
    "average": np.mean,
}
_MOST_SUMMARY_ROWS = 4


@dataclass(frozen=True)
class _Columns:
    """Where a header has the coordinates, and what they mean."""

    places: list[int]
    axes: Axes = "unsaid"
    reason: str = ""
    last_from: int = 0  # ImageJ counts slices from 1


@dataclass(frozen=True)
class _Table:
    header: list[str]
    rows: list[list[str]]
    columns: _Columns
    delimiter: str
    decimal_mark: str
    unplaced: tuple[int, ...]

    def rewritten(self, coordinates: Array, outside: Array) -> bytes:
        names = [name.strip().lower() for name in self.header]
        flag = names.index(OUTSIDE) if OUTSIDE in names else len(names)
        if any(row[flag].strip() not in ("0", "1") for row in self.rows if flag < len(names)):
            raise InputError(f"the points have a column {OUTSIDE!r} of their own; rename it")
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.delimiter, lineterminator="\n")
        writer.writerow(self.header + [OUTSIDE] * (flag == len(names)))
        counted = coordinates.copy()
        counted[:, -1] += self.columns.last_from
        placed = zip(counted, outside, strict=True)
        for index, row in enumerate(self.rows):
            cells = row + ["0"] * (flag == len(names))
            if index in self.unplaced:
                writer.writerow(cells)
                continue
            point, is_outside = next(placed)
            for column, value in zip(self.columns.places, point, strict=True):
                cells[column] = f"{value:.6f}".replace(".", self.decimal_mark)
            cells[flag] = "1" if is_outside or cells[flag].strip() == "1" else "0"
            writer.writerow(cells)
        return text.getvalue().encode(errors="surrogateescape")


def read(path: Path, ndim: int) -> PointSet:
    """A table with a header row. It comes back in its own style, with a column of flags."""
    lines = io.StringIO(read_text(path, keep_unknown=True)).readlines()
    start, delimiter, header, columns = _find_header(path, lines, ndim)
    reader = csv.reader(lines[start + 1 :], delimiter=delimiter, strict=True)
    rows, numbers, unplaced = [], [], list[int]()
    # Slicer's tables list the points that were skipped too, and tell them by this column.
    state = header.index("defined") if "defined" in header and columns.axes != "unsaid" else None
    try:
        for row in reader:
            where = f"{path}, line {start + 1 + reader.line_num}"
            if not "".join(row).strip():
                continue
            if "".join(row[len(header) :]).strip():
                raise InputError(
                    f"{where} has {len(row)} cells under {len(header)} names; quote cells that "
                    f"hold {delimiter!r}, and use semicolons between decimal commas"
                )
            rows.append((row + [""] * len(header))[: len(header)])
            if state is not None and rows[-1][state].strip() == "0":
                unplaced.append(len(rows) - 1)
                continue
            numbers += [
                (where, plain_number(where, header[column], rows[-1][column]))
                for column in columns.places
            ]
    except csv.Error as error:
        raise InputError(
            f"{path}, line {start + 1 + reader.line_num}: {error}; mend its quotes"
        ) from None
    if not numbers:
        raise InputError(f"{path} has no points below its header")
    mark = _decimal_mark(numbers, delimiter)
    table = _Table(header, rows, columns, delimiter, mark, tuple(unplaced))
    rows = [row for index, row in enumerate(rows) if index not in unplaced]
    coordinates = np.array([float(cell.replace(",", ".")) for _, cell in numbers])
    coordinates = coordinates.reshape(len(rows), -1)
    _refuse_totals(rows, coordinates, [where for where, _ in numbers[:: len(columns.places)]])
    coordinates[:, -1] -= columns.last_from
    imagej = columns.axes == "screen index" or (header[0] == " " and ndim == 2 and "X" in header)
    return PointSet(
        coordinates, columns.axes, table.rewritten, columns.reason, (), imagej, table.unplaced
    )


def plain_number(where: str, column: str, cell: str) -> str:
    """A cell's text, if it is a number with a decimal point or comma."""
    cell = cell.strip().replace("\N{MINUS SIGN}", "-")
    if not _NUMBER.fullmatch(cell) or not abs(float(cell.replace(",", "."))) < FARTHEST:
        raise InputError(
            f"{where}: {column.strip()} is {cell[:40]!r}, not a plain number; "
            "correct it or remove the row"
        )
    return cell


def _find_header(path: Path, lines: list[str], ndim: int) -> tuple[int, str, list[str], _Columns]:
    """The first line that names coordinates under some delimiter. Those above are a title."""
    for start, line in enumerate(lines[:50]):
        for delimiter in _DELIMITERS:
            header = next(csv.reader([line[:100_000].replace("\0", "")], delimiter=delimiter), [])
            names = [name.strip().strip("\"'").lower() for name in header]
            where = f"{path}, line {start + 1},"
            if columns := _named_axes(where, names, ndim) or _of_napari(where, names, ndim):
                return start, delimiter, header, columns
    wanted = ", ".join("xyz"[:ndim])
    raise InputError(f"{path} has no header row with the columns {wanted}; add one")


def _named_axes(where: str, header: list[str], ndim: int) -> _Columns | None:
    found = [_AXIS.fullmatch(name) for name in header]
    names = [match[1] if match else name for match, name in zip(found, header, strict=True)]
    if {"x", "y"} <= set(names):
        if ndim == 3 and "z" not in names and "slice" in names:
            places = _places(where, names, ["x", "y", "slice"])
            return _Columns(places, "screen index", "with slices from 1, as ImageJ has them", 1)
        columns = _Columns(_places(where, names, list("xyz"[:ndim])))
        if all((match := found[p]) and match[2] not in (None, "mm") for p in columns.places[:2]):
            return replace(columns, axes="itk index", reason="as its header says")
        return columns
    patients: tuple[Axes, ...] = ("lps", "ras")
    for axes in patients:  # Slicer's tables of control points
        if set(axes) <= set(names):
            return _Columns(_places(where, names, list(axes)), axes, "as its header says")
    return None


def _of_napari(where: str, names: list[str], ndim: int) -> _Columns | None:
    names = [re.sub(r"^axis[ _]?(?=\d)", "axis-", name) for name in names]
    count = next(axis for axis in range(len(names) + 1) if f"axis-{axis}" not in names)
    if count < 2:
        return None
    if ndim == 3 and count != 3:  # a plane's two axes come last in any case
        raise InputError(
            f"{where} has {count} of napari's axes, but the images are 3D; keep those of the "
            "plane, the row and the column, named axis-0, axis-1 and axis-2"
        )
    places = _places(where, names, [f"axis-{axis}" for axis in range(count - ndim, count)])
    return _Columns(places, "array index", "as napari has them")


def _places(where: str, names: list[str], wanted: list[str]) -> list[int]:
    for name in wanted:
        if names.count(name) != 1:
            raise InputError(
                f"{where} has {names.count(name)} columns named {name}; "
                f"a {len(wanted)}D result needs one each of {', '.join(wanted)}"
            )
    return [names.index(name) for name in wanted]


def _refuse_totals(rows: list[list[str]], coordinates: Array, places: list[str]) -> None:
    """A spreadsheet's sum or ImageJ's summary below the points would pass for one more of them."""
    for count in range(max(2, len(rows) - _MOST_SUMMARY_ROWS), len(rows)):
        for word in {cell.strip(" :").lower() for cell in rows[count]} & _SUMMARIES.keys():
            summary = _SUMMARIES[word](coordinates[:count], axis=0)
            if np.allclose(coordinates[count], summary, rtol=1e-3, atol=1e-2):
                raise InputError(f"{places[count]} is the {word} of the points above it; remove it")


def _decimal_mark(numbers: list[tuple[str, str]], delimiter: str) -> str:
    """The table's one decimal mark. A mark that could be grouping thousands is refused."""
    points, commas = ([each for each in numbers if mark in each[1]] for mark in ".,")
    if points and commas:
        where, cell = min(commas, points, key=len)[0]
        raise InputError(
            f"{where}: {cell!r} has another mark than the other numbers; "
            "use one decimal mark, and none for thousands"
        )
    if commas and delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        where, cell = commas[0]
        raise InputError(f"{where}: {cell!r} may be a decimal or thousands; use decimal points")
    return "," if commas else "."
