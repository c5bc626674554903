"""VTK's legacy files. meshio does not read POLYDATA, which is how surfaces are saved."""

import re
from pathlib import Path

from parareg.errors import InputError
from parareg.io.points.pointset import PointSet
from parareg.io.points.vertices import in_binary, in_text, mesh, triples, words

_POINTS = re.compile(rb"^POINTS[ \t]+(\d+)[ \t]+(\w+)[ \t]*\r?\n", re.MULTILINE | re.IGNORECASE)
_TYPES = {b"float": ">f4", b"double": ">f8"}


def read(path: Path, ndim: int) -> PointSet:
    """The POINTS of any kind of data set that has them."""
    raw = path.read_bytes()
    version, title, encoding, *_ = raw[:2000].split(b"\n")
    if not version.lower().startswith(b"# vtk"):
        raise ValueError("it has no VTK header")
    if not (found := _POINTS.search(raw)):
        raise InputError(f"{path} lists no POINTS; if it is an image, save it as NIfTI or NRRD")
    count, kind = int(found[1]), found[2].lower()
    if kind not in _TYPES:
        raise InputError(f"{path} has points of the type {kind.decode()}; save them as float")
    if encoding.strip().upper() == b"ASCII":
        vertices, rewritten = in_text(raw, words(raw, found.end(), 3 * count))
    elif encoding.strip().upper() == b"BINARY":
        vertices, rewritten = in_binary(raw, found.end(), count, triples(_TYPES[kind]))
    else:
        raise ValueError("it is neither ASCII nor BINARY")
    return mesh(path, vertices, rewritten, title, normals=b"\nNORMALS " in raw)
