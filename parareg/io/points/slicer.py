"""3D Slicer's markups: .fcsv and .mrk.json."""

import csv
import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.points.pointset import FLIP, Axes, PointSet, decimal
from parareg.io.points.tables import plain_number
from parareg.io.text import read_text, sniffed
from parareg.spectral.ranks import Array

_SYSTEMS: dict[str, Axes] = {"ras": "ras", "0": "ras", "lps": "lps", "1": "lps"}
_MILLIMETRES = {"mm": 1.0, "um": 1e-3, "nm": 1e-6, "cm": 10.0, "m": 1e3}
_RIGID = ("ROI", "Plane")  # these are placed by a centre and axes, not by their points
# A point's states, in the order of their numbers in an .fcsv file.
_STATES = ("undefined", "preview", "defined", "missing")


def starts_fcsv(start: bytes) -> bool:
    """Whether a file begins as Slicer's lists of fiducials do."""
    return bool(re.match(r'"?#\s*(markups fiducial|fiducial list) file', sniffed(start)))


def read_fcsv(path: Path, ndim: int) -> PointSet:
    """Rows of fiducials under comment lines. Files that name no axes are old ones, in RAS."""
    lines = read_text(path, keep_unknown=True).split("\n")
    notes = {
        found[1].lower(): found[2].strip(' \t",;')
        for line in lines
        if (found := re.match(r'\s*"?#\s*(\w+)\s*=(.*)', line))
    }
    system = notes.get("coordinatesystem")
    axes = _system(path, "RAS" if system is None else system)
    named = notes.get("columns", "id,x,y,z").lower()
    delimiter = max(",;\t", key=named.count)  # a spreadsheet may have saved it
    names = [name.strip(' "') for name in named.split(delimiter)]
    if not set("xyz") <= set(names):
        raise InputError(f"{path} lists no columns x, y and z in its header; export it again")
    places, numbers = [names.index(axis) for axis in "xyz"], []
    rows, unplaced = dict[int, list[str]](), list[int]()
    for number, line in enumerate(lines):
        if not line.strip(' \t,;"') or line.lstrip(' \t"').startswith("#"):
            continue
        where = f"{path}, line {number + 1}"
        cells = next(csv.reader([line], delimiter=delimiter))
        if len(cells) < len(names) - 1 or len(cells) <= max(places):
            raise InputError(
                f"{where} has {len(cells)} cells under {len(names)} names; export the file again"
            )
        # Slicer 5 adds two cells that its header does not name, and the first is the point's state.
        if len(cells) == len(names) + 2 and cells[-2].strip() in ("0", "1", "3"):
            unplaced.append(len(rows) + len(unplaced))
            continue
        rows[number] = cells
        numbers.append([plain_number(where, names[p], cells[p]).replace(",", ".") for p in places])

    def rewritten(moved: Array, outside: Array) -> bytes:
        written = list(lines)
        for (number, cells), point in zip(rows.items(), moved, strict=True):
            new = dict(zip(places, map(decimal, point), strict=True))
            text = io.StringIO()
            writer = csv.writer(text, delimiter=delimiter, lineterminator="")
            writer.writerow(new.get(place, cell) for place, cell in enumerate(cells))
            written[number] = text.getvalue()
        return "\n".join(written).encode(errors="surrogateescape")

    reason = "as Slicer takes a file that names no axes" if system is None else "as its header says"
    coordinates = np.array(numbers, float).reshape(-1, 3)
    return PointSet(coordinates, axes, rewritten, reason, unplaced=tuple(unplaced))


def read_json(path: Path, ndim: int) -> PointSet:
    """The placed control points of every markup, each of which has its own axes and unit."""
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: this is not JSON ({error.msg}); export it again"
        ) from None
    if not isinstance(content, dict) or not content.get("markups"):
        raise InputError(f"{path} holds no markups; give a .mrk.json file from 3D Slicer")
    systems = [_system(path, each.get("coordinateSystem", "LPS")) for each in content["markups"]]
    placed, factors, unplaced = [], [], list[int]()
    for markup, system in zip(content["markups"], systems, strict=True):
        if markup.get("type") in _RIGID:
            raise InputError(
                f"{path} holds a markup of the type {markup['type']}, which a deformation would "
                "bend; give its corners as a list of points"
            )
        factor = _unit(path, markup) * (np.ones(3) if system == systems[0] else FLIP)
        for point in markup.get("controlPoints", []):
            if (state := point.get("positionStatus", "defined")) not in _STATES:
                raise InputError(f"{path} has a point in the unknown state {state!r}; remove it")
            if state == "defined" and point.get("position"):
                placed.append(point)
                factors.append(factor)
            else:
                unplaced.append(len(placed) + len(unplaced))
    scale = np.reshape(factors, (-1, 3))
    positions = np.array([point["position"] for point in placed], float).reshape(scale.shape)

    def rewritten(moved: Array, outside: Array) -> bytes:
        for point, position in zip(placed, (moved / scale).tolist(), strict=True):
            point["position"] = position
        return (json.dumps(content, indent=4) + "\n").encode()

    reason = "as the file says"
    return PointSet(positions * scale, systems[0], rewritten, reason, unplaced=tuple(unplaced))


def _system(path: Path, name: Any) -> Axes:
    if (axes := _SYSTEMS.get(str(name).strip().lower())) is None:
        raise InputError(f"{path} has the coordinate system {name!r}; save it in LPS or RAS")
    return axes


def _unit(path: Path, markup: dict[str, Any]) -> float:
    unit = markup.get("coordinateUnits", "mm")
    unit = unit[0] if isinstance(unit, list) else unit  # a coded term: value, scheme, meaning
    if unit not in _MILLIMETRES:
        raise InputError(f"{path} has the unit {unit!r}; save it in millimetres")
    return _MILLIMETRES[unit]
