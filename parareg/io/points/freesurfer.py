"""FreeSurfer's triangle surfaces, such as lh.white. Only their vertices' bytes change."""

import re
import struct
from collections.abc import Callable
from pathlib import Path

import numpy as np

from parareg.io.points.pointset import PointSet
from parareg.io.points.vertices import in_binary, triples
from parareg.spectral.ranks import Array

_TRIANGLES = b"\xff\xff\xfe"
_REAL_RAS = struct.pack(">2i", 2, 1)  # the tag that says the coordinates are the scanner's
_CONFORMED = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # the directions of voxel axes: LIA


def starts(start: bytes) -> bool:
    """Whether a file has the magic number."""
    return start.startswith(_TRIANGLES)


def read(path: Path, ndim: int) -> PointSet:
    """Vertices in the surface RAS of the volume that the file's end describes."""
    raw = path.read_bytes()
    offset = raw.index(b"\n") + 1
    offset += raw[offset : offset + 1] == b"\n"
    count, faces = struct.unpack_from(">2i", raw, offset)
    end = offset + 8 + 12 * (count + faces)
    if faces < 0 or end > len(raw):
        raise ValueError("it holds fewer vertices and faces than its header claims")
    vertices, rewritten = in_binary(raw, offset + 8, count, triples(">f4"))
    tags = raw[end:]
    if tags.startswith(_REAL_RAS):
        return PointSet(vertices, "ras", lambda moved, _: rewritten(moved), "as the file says")
    if not re.search(rb"valid\s*=\s*1", tags):
        return PointSet(vertices, "unsaid", lambda moved, _: rewritten(moved))
    rows = []
    for key in ("xras", "yras", "zras", "cras"):
        if not (line := re.search(key.encode() + rb"\s*=\s*(\S+)\s+(\S+)\s+(\S+)\s", tags)):
            raise ValueError(f"its volume has no {key}")
        rows.append([float(cell) for cell in line.groups()])
    return through(scanner_matrix(np.array(rows)), vertices, rewritten, "by its volume's geometry")


def scanner_matrix(volume: Array) -> Array:
    """From surface RAS to the scanner's, given the rows xras, yras, zras and cras."""
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([volume[:3].T @ _CONFORMED.T, volume[3]])
    return matrix


def through(
    matrix: Array, vertices: Array, rewritten: Callable[[Array], bytes], reason: str
) -> PointSet:
    """A surface that `matrix` takes to the scanner's RAS, and that is written back under it."""
    if not np.isfinite(matrix).all() or not np.linalg.cond(matrix[:3, :3]) < 1e6:
        raise ValueError("the matrix that places it cannot be inverted")
    axes, origin = matrix[:3, :3], matrix[:3, 3]
    with np.errstate(invalid="ignore"):
        scanner = vertices @ axes.T + origin
    return PointSet(
        scanner,
        "ras",
        lambda moved, _: rewritten((moved - origin) @ np.linalg.inv(axes).T),
        f"placed {reason}",
    )
