"""Stanford PLY, as text or binary. meshio would drop its comments and texture coordinates."""

import re
from pathlib import Path

import numpy as np

from parareg.io.points.pointset import PointSet
from parareg.io.points.vertices import in_binary, in_text, mesh, words

_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4",
    "float": "f4", "double": "f8",
}  # fmt: skip
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}


def read(path: Path, ndim: int) -> PointSet:
    """The element `vertex`, behind any others of a fixed size."""
    raw = path.read_bytes()
    end = re.search(rb"^end_header[ \t]*\r?\n", raw, re.MULTILINE)
    if not raw.startswith(b"ply") or not end:
        raise ValueError("it has no PLY header")
    header, offset = raw[: end.end()], end.end()
    lines = [line.split() for line in header.decode("latin-1").split("\n") if line.strip()]
    encoding = next(line[1] for line in lines if line[0] == "format")
    skipped = 0
    for name, count, properties in _elements(lines):
        record = np.dtype([(field, _type(kind, encoding)) for kind, field in properties])
        if name == "vertex":
            break
        skipped += count * (len(properties) if encoding == "ascii" else record.itemsize)
    else:
        raise ValueError("it has no vertices")
    fields = [field for _, field in properties]
    if encoding != "ascii":
        vertices, rewritten = in_binary(raw, offset + skipped, count, record)
    elif any(record[axis].kind != "f" for axis in "xyz"):
        raise ValueError("its coordinates are whole numbers, which cannot take the moved ones")
    else:
        spans = words(raw, offset, skipped + count * len(fields))[skipped:]
        columns = (spans[fields.index(axis) :: len(fields)] for axis in "xyz")
        vertices, rewritten = in_text(raw, [s for row in zip(*columns, strict=True) for s in row])
    return mesh(path, vertices, rewritten, header, normals="nx" in fields)


def _elements(lines: list[list[str]]) -> list[tuple[str, int, list[tuple[str, str]]]]:
    """Each element's name, count, and its properties' types and names."""
    elements: list[tuple[str, int, list[tuple[str, str]]]] = []
    for keyword, *rest in lines:
        if keyword == "element":
            elements.append((rest[0], int(rest[1]), []))
        elif keyword == "property":
            elements[-1][2].append((rest[0], rest[-1]))
    return elements


def _type(name: str, encoding: str) -> np.dtype[np.generic]:
    if name == "list":
        raise ValueError("a list comes before the end of its vertices")
    if name not in _TYPES and not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", name):
        raise ValueError(f"it has the unknown type {name!r}")
    return np.dtype(_ORDERS[encoding] + np.dtype(_TYPES.get(name, name)).str[1:])
