"""Tables of points, as people and spreadsheets save them."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parareg.errors import InputError
from parareg.io.drafts import write_bytes
from parareg.io.text import read_text
from parareg.spectral.ranks import Array, Comm, on_root

OUTSIDE = "outside"
_DELIMITERS = ",;\t|"
_AXIS = re.compile(r"#?\s*([xyz])(?:[ _]*[(\[]?(?:mm|px|pixels?)[)\]]?)?", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal, or a number of thousands


@dataclass(frozen=True)
class PointTable:
    """The cells of a table, and the (n, d) `coordinates` in its `columns`."""

    header: list[str]
    rows: list[list[str]]
    columns: list[int]
    coordinates: Array
    delimiter: str
    decimal_mark: str


def read_points(path: Path, ndim: int, comm: Comm) -> PointTable:
    """Read a CSV file with the columns x, y and, in 3D, z. Collective."""
    return on_root(comm, lambda: _parse(path, ndim))


def write_points(
    path: Path, table: PointTable, coordinates: Array, outside: Array, comm: Comm
) -> None:
    """Write the table in its own style with new coordinates, and a flag column. Collective."""
    names = [name.strip().lower() for name in table.header]
    flag = names.index(OUTSIDE) if OUTSIDE in names else len(names)
    if any(row[flag].strip() not in ("0", "1") for row in table.rows if flag < len(names)):
        raise InputError(f"the points have a column {OUTSIDE!r} of their own; rename it")
    text = io.StringIO()
    writer = csv.writer(text, delimiter=table.delimiter, lineterminator="\n")
    writer.writerow(table.header + [OUTSIDE] * (flag == len(names)))
    for row, point, is_outside in zip(table.rows, coordinates, outside, strict=True):
        cells = row + ["0"] * (flag == len(names))
        for column, value in zip(table.columns, point, strict=True):
            cells[column] = f"{value:.6f}".replace(".", table.decimal_mark)
        cells[flag] = "1" if is_outside or cells[flag].strip() == "1" else "0"
        writer.writerow(cells)
    write_bytes(path, text.getvalue().encode(errors="surrogateescape"), comm)


def _parse(path: Path, ndim: int) -> PointTable:
    lines = io.StringIO(read_text(path, keep_unknown=True)).readlines()
    start, delimiter, header, columns = _find_header(path, lines, "xyz"[:ndim])
    reader = csv.reader(lines[start + 1 :], delimiter=delimiter, strict=True)
    rows, numbers = [], []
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
            for column in columns:
                cell = rows[-1][column].strip().replace("\N{MINUS SIGN}", "-")
                if not _NUMBER.fullmatch(cell) or not abs(float(cell.replace(",", "."))) < 1e12:
                    raise InputError(
                        f"{where}: {header[column].strip()} is {cell!r}, not a plain number; "
                        "correct it or remove the row"
                    )
                numbers.append((where, cell))
    except csv.Error as error:
        raise InputError(
            f"{path}, line {start + 1 + reader.line_num}: {error}; mend its quotes"
        ) from None
    if not rows:
        raise InputError(f"{path} has no points below its header")
    mark = _decimal_mark(numbers, delimiter)
    coordinates = np.array([float(cell.replace(",", ".")) for _, cell in numbers])
    return PointTable(header, rows, columns, coordinates.reshape(-1, ndim), delimiter, mark)


def _find_header(path: Path, lines: list[str], axes: str) -> tuple[int, str, list[str], list[int]]:
    """The first line that names x and y under some delimiter. Those above are a title."""
    for start, line in enumerate(lines[:50]):
        for delimiter in _DELIMITERS:
            header = next(csv.reader([line[:100_000].replace("\0", "")], delimiter=delimiter), [])
            found = (_AXIS.fullmatch(name.strip().strip("\"'")) for name in header)
            names = [match[1].lower() if match else "" for match in found]
            if "x" not in names or "y" not in names:
                continue
            for axis in axes:
                if names.count(axis) != 1:
                    raise InputError(
                        f"{path}, line {start + 1}, has {names.count(axis)} columns named {axis}; "
                        f"a {len(axes)}D result needs one each of {', '.join(axes)}"
                    )
            return start, delimiter, header, [names.index(axis) for axis in axes]
    raise InputError(f"{path} has no header row with the columns {', '.join(axes)}; add one")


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
