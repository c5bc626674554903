"""Wavefront OBJ. meshio would drop its materials and groups."""

import re
from pathlib import Path

from parareg.io.points.pointset import PointSet
from parareg.io.points.vertices import in_text, mesh

_VERTEX = re.compile(
    rb"(?:^|(?<=\r)|(?<=\xef\xbb\xbf))[ \t]*v[ \t]+(\S+)(?:[ \t]+(\S+)[ \t]+(\S+))?", re.MULTILINE
)


def read(path: Path, ndim: int) -> PointSet:
    """The lines that begin with v."""
    raw = path.read_bytes()
    spans = [found.span(axis) for found in _VERTEX.finditer(raw) for axis in (1, 2, 3)]
    if (-1, -1) in spans:
        raise ValueError("a vertex has fewer than three coordinates")
    header = raw[: spans[0][0]] if spans else b""
    return mesh(path, *in_text(raw, spans), header, normals=b"\nvn " in raw)
