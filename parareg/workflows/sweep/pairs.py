"""A sweep's pairs: listed in its file, or in a CSV table. Nothing here communicates."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.text import read_text
from parareg.results.evaluation import Selection
from parareg.settings import rules
from parareg.settings.catalogue import INPUTS, RULES
from parareg.workflows.sweep import further
from parareg.workflows.sweep.names import as_text, checked_path, digest, on_disk, short

# The options that describe a pair's own files.
PAIR_OPTIONS = (*sorted(INPUTS), "channel", "channel_axis", "transform_convention")
_FILES = ("fixed", "moving", "fixed_labels", "moving_labels")
PATHS = frozenset({*_FILES, *INPUTS})
_KEYS = ("name", *_FILES, "only", "spacing", *PAIR_OPTIONS)
_SYNONYMS = {"fixed_image": "fixed", "moving_image": "moving"}
_HEADER = re.compile(
    r'^(.*[,;\t])?[ "]*(fixed|moving)([ ._-]image)?[ "]*([,;\t]|$)', re.IGNORECASE | re.MULTILINE
)
_NO_VALUE = ("", "NA", "N/A", "NaN", "nan", "#N/A")  # as R, pandas and spreadsheets write it
_MISSPELT = 0.85  # a column's name this near to a key is taken for a mistake


def read_pairs(listed: Any, base: Path) -> list[dict[str, Any]]:
    """The pairs that `pairs` stands for, checked, each with a name and with absolute paths."""
    entries = [{"table": listed}] if isinstance(listed, str) else listed
    if not isinstance(entries, list) or not entries:
        raise InputError("it lists no pairs; add a [[pairs]] table with fixed and moving")
    pairs = []
    for number, entry in enumerate(entries, 1):
        given = known(entry, (*_KEYS, "table"), f"in pair {number}")
        table = given.pop("table", None)
        common = _values(given, f"pair {number}", base)
        if table is None:
            pairs.append(_completed(common, f"pair {number}"))
        else:
            pairs += _table(Path(on_disk(checked_path(table, "table", base))), common)
    return pairs


def known(table: Any, keys: Collection[str], where: str) -> dict[str, Any]:
    """The table with its keys spelt as in Python, if it has no others than `keys`."""
    if not isinstance(table, dict):
        raise InputError(f"there must be a table of keys and values {where}, not {table!r}")
    spelt = {key.replace("-", "_"): value for key, value in table.items()}
    if len(spelt) < len(table):
        raise InputError(f"a key comes twice {where}, with - and with _")
    for key in spelt:
        if key not in keys:
            hint = rules.suggestion(key, keys)
            if key in RULES:
                hint = "; move it under [options]"
            elif key in _KEYS:
                hint = "; move it under [[pairs]]"
            raise InputError(f"there is no key {key!r} {where}{hint}")
    return spelt


def option_value(name: str, given: Any, base: Path, what: str) -> Any:
    """One value of an option, as JSON holds it."""
    if name == "also":
        return further.with_paths(given, lambda path: checked_path(path, what, base), what)
    if name in PATHS:
        return checked_path(given, what, base)
    if (value := RULES[name].read(given)) is None:
        raise InputError(f"{what} must be {RULES[name].expected}, not {given!r}")
    return list(value) if isinstance(value, tuple) else value


def _values(given: dict[str, Any], which: str, base: Path) -> dict[str, Any]:
    pair = dict(given)
    for key in pair.keys() & {*PATHS, *PAIR_OPTIONS}:
        pair[key] = option_value(key, pair[key], base, f"{key} of {which}")
    if "only" in pair:
        pair["only"] = short(pair["only"])
        Selection.of(pair["only"])
    if "spacing" in pair:
        sides = pair["spacing"] if isinstance(pair["spacing"], list) else [None]
        pair["spacing"] = list(map(rules.positive().read, sides))
        if not all(pair["spacing"]):
            raise InputError(f"spacing of {which} must be a list of numbers above 0")
    return pair


def _completed(pair: dict[str, Any], which: str, mark: str = "") -> dict[str, Any]:
    labelled = any(key.endswith("_labels") or key == "only" for key in pair)
    for key in _FILES[: 4 if labelled else 2]:
        if key not in pair:
            raise InputError(f"{which} lacks the key {key}")
    stems = (Path(pair[side]).name.split(".")[0] for side in ("moving", "fixed"))
    return pair | {"name": str(pair.get("name", "-to-".join(stems) + mark))}


def _table(path: Path, common: dict[str, Any]) -> list[dict[str, Any]]:
    """A pair per row. Columns that are the user's own are kept, for the table of results."""
    rows = _rows(path)
    _, titles = next(rows, (0, []))
    keys = _keys(titles, path)
    if not {"fixed", "moving"} <= {*keys, *common} or not any(keys):
        raise InputError(
            f"the first row of {path} must name the columns fixed and moving, "
            f"but it holds {', '.join(titles)[:100]!r}"
        )
    pairs = []
    for line, cells in rows:
        which = f"line {line} of {path}"
        if any(cells[len(keys) :]):
            raise InputError(f"{which} has more cells than the first row; quote those with commas")
        own = {
            title: cell for title, key, cell in zip(titles, keys, cells, strict=False) if not key
        }
        given: dict[str, Any] = {
            key: _parsed(key, cell)
            for key, cell in zip(keys, cells, strict=False)
            if key and cell not in _NO_VALUE
        }
        pair = (
            common | _values(given, which, path.parent) | {"columns": own, "table": as_text(path)}
        )
        own.pop("", None)  # the row numbers of R and pandas
        if not any(given.get(side) for side in ("fixed", "moving")):
            raise InputError(f"{which} names no image")
        # Subjects' files often have one name, each in a folder of its own.
        written = [given.get(side, "") for side in ("fixed", "moving")]
        mark = f"-{digest(str(written))}" if "/" in "".join(written) else ""
        if "fixed_labels" in common and "moving_labels" in keys and "moving_labels" not in pair:
            pair = {key: pair[key] for key in pair if key not in ("fixed_labels", "only")}
        pairs.append(_completed(pair, which, mark))
    if not pairs:
        raise InputError(f"{path} lists no pairs; add a row for each")
    return pairs


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold something, each with its line's number."""
    text = read_text(path)
    if text.startswith("PK\x03\x04") or "\0" in text:
        raise InputError(f"{path} is not a CSV file; export it from the spreadsheet as one")
    start = found.start() if (found := _HEADER.search(text)) else 0  # a title may stand above it
    text = "\n" * text.count("\n", 0, start) + text[start:]
    first = re.sub(r'"[^"]*"', "", text.lstrip()).partition("\n")[0]
    delimiter = max(",;\t", key=first.count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} of {path} is not CSV ({error}); check its quotes"
        ) from None


def _keys(titles: list[str], path: Path) -> list[str]:
    """The key that each column gives, or nothing for a column of the user's own."""
    keys = []
    for title in titles:
        key = re.sub(r"[\s.-]+", "_", title.lower())
        key = _SYNONYMS.get(key, key)
        if key in _KEYS and key in keys:
            raise InputError(f"{path} has the column {key} twice")
        if key not in _KEYS and key in RULES:
            raise InputError(
                f"the column {title!r} of {path} is an option for all pairs; "
                "move it under [options], or rename it"
            )
        if key not in _KEYS and (near := get_close_matches(key, _KEYS, 1, _MISSPELT)):
            raise InputError(f"{path} has a column {title!r}; did you mean {near[0]}?")
        keys.append(key if key in _KEYS else "")
    return keys


def _parsed(key: str, cell: str) -> Any:
    if key == "also":
        return further.of_cell(cell.replace("\\", "/"))
    if key in PATHS:
        return cell.replace("\\", "/")  # tables are often kept on Windows
    if key == "spacing":  # such as 0.5 0.5 2, 1,1,3 or 0,5 x 0,5
        sides = re.split(r"[\sx×;]+", re.sub(r",\s+", " ", cell.strip("[]()")))
        if len(sides) == 1 and not re.fullmatch(r"0,\d+", cell):
            return sides[0].split(",")
        return [side.replace(",", ".") for side in sides]
    return cell
