"""What the formats of meshes share. Most change only their vertices' bytes, and so lose nothing."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from parareg.io.points.pointset import PointSet, decimal
from parareg.spectral.ranks import Array

SPACE = re.compile(rb"SPACE=(RAS|LPS)")  # 3D Slicer's note in a mesh's header


def mesh(
    path: Path,
    vertices: Array,
    rewritten: Callable[[Array], bytes],
    header: bytes,
    *,
    normals: bool = False,
) -> PointSet:
    """A mesh whose axes are those that its `header` names, if it does."""
    stale = (f"the normals in {path} are kept as they were; compute them anew",) * normals
    if found := SPACE.search(header):
        ras, reason = found[1] == b"RAS", "as its header says"
        return PointSet(vertices, "ras" if ras else "lps", lambda m, _: rewritten(m), reason, stale)
    return PointSet(vertices, "unsaid", lambda m, _: rewritten(m), warnings=stale)


def in_text(raw: bytes, spans: Sequence[tuple[int, int]]) -> tuple[Array, Callable[[Array], bytes]]:
    """The vertices whose x, y and z stand at `spans`, and a way to put others there."""
    vertices = np.array([float(raw[start:stop]) for start, stop in spans]).reshape(-1, 3)

    def rewritten(moved: Array) -> bytes:
        pieces, done = [], 0
        for (start, stop), value in sorted(zip(spans, moved.ravel().tolist(), strict=True)):
            pieces += [raw[done:start], decimal(value).encode()]
            done = stop
        return b"".join([*pieces, raw[done:]])

    return vertices, rewritten


def in_binary(
    raw: bytes, offset: int, count: int, record: np.dtype[np.void]
) -> tuple[Array, Callable[[Array], bytes]]:
    """The same for `count` records with the fields x, y and z."""
    if not 0 <= count <= (len(raw) - offset) // record.itemsize:
        raise ValueError(f"its header claims {count:,} vertices, more than it holds")
    if any(record[axis].kind != "f" for axis in "xyz"):
        raise ValueError("its coordinates are whole numbers, which cannot take the moved ones")
    stored = np.frombuffer(raw, record, count, offset)

    def rewritten(moved: Array) -> bytes:
        written = bytearray(raw)
        records = np.frombuffer(written, record, count, offset)
        records["x"], records["y"], records["z"] = moved.T
        return bytes(written)

    return np.column_stack([stored[axis] for axis in "xyz"]), rewritten


def triples(dtype: str) -> np.dtype[np.void]:
    """The record of a vertex that has its coordinates alone."""
    return np.dtype([(axis, dtype) for axis in "xyz"])


def words(raw: bytes, offset: int, count: int) -> list[tuple[int, int]]:
    """Where the next `count` words stand."""
    found = re.compile(rb"\S+").finditer(raw, offset)
    spans = [word.span() for _, word in zip(range(count), found, strict=False)]
    if len(spans) < count:
        raise ValueError("it ends before its last vertex")
    return spans
