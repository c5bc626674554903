"""The tables of sweeps, series and templates, as CSV files. Nothing here communicates."""

import csv
import io
import re
from typing import Any, TypeAlias

Row: TypeAlias = dict[str, Any]

_NUMBER = re.compile(r"[+-][0-9]*[.,]?[0-9]+")
_FORMULA_STARTS = tuple("=+-@\N{FULLWIDTH EQUALS SIGN}\N{FULLWIDTH PLUS SIGN}")


def as_csv(rows: list[Row], columns: list[str] | None = None) -> bytes:
    """The rows under some columns; by default under all of theirs, with the message last."""
    columns, text = columns or columns_of(rows), io.StringIO()
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def columns_of(rows: list[Row]) -> list[str]:
    """The columns that any row has, in the order of the longest row."""
    names = dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row)
    return [*(name for name in names if name != "message"), "message"]


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    if isinstance(value, list):
        value = " ".join(map(str, value))
    risky = isinstance(value, str) and (value[:1].isspace() or value.startswith(_FORMULA_STARTS))
    return f"'{value}" if risky and not _NUMBER.fullmatch(value) else value
