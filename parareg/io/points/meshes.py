"""The other formats of meshes, through the optional meshio."""

import io
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NoReturn

from parareg.errors import InputError
from parareg.io.points.pointset import PointSet
from parareg.io.points.vertices import SPACE, mesh
from parareg.spectral.ranks import Array

MODULES = {
    ".stl": "stl", ".off": "off", ".vtu": "vtu", ".msh": "gmsh", ".mesh": "medit", ".inp": "abaqus",
}  # fmt: skip
_STL_HEADER = 80
# Some of meshio's readers never leave a file that is cut short. A sound one takes a tenth of this.
_CPU_SECONDS, _CPU_SECONDS_PER_MB = 1.0, 5.0


def read(path: Path, ndim: int) -> PointSet:
    """A mesh with its cells and data. It comes back as text or as binary, as it was."""
    suffix = path.suffix.lower()
    try:
        module = import_module(f"meshio.{MODULES[suffix]}")
    except ImportError:
        raise InputError(
            f"reading {path} needs meshio; install the extra parareg[meshes], or pip install meshio"
        ) from None
    with _quietly(), _time_limit(_CPU_SECONDS + _CPU_SECONDS_PER_MB * path.stat().st_size / 1e6):
        found = module.read(str(path))
    with path.open("rb") as file:
        start = file.read(4096)
    style, title = _style(suffix, start), b""
    if suffix == ".stl":
        title = start[:_STL_HEADER] if style["binary"] else start.split(b"\n")[0]
        found.cell_data.pop("facet_normals", None)  # so that they are computed anew
    if found.points.ndim != 2 or found.points.shape[1] not in (2, 3):
        raise InputError(f"{path} has no points; export it again")

    def rewritten(moved: Array) -> bytes:
        found.points = moved.astype(found.points.dtype if found.points.dtype.kind == "f" else float)
        with TemporaryDirectory() as folder, _quietly():
            try:
                module.write(str(temporary := Path(folder, f"mesh{suffix}")), found, **style)
            except OSError:
                raise
            except Exception as error:
                raise InputError(
                    f"meshio cannot write back what it read from {path} ({error}); "
                    "export it again, or as .vtk or .ply"
                ) from error
            written = temporary.read_bytes()
        if not SPACE.search(title):
            return written
        return title + written[_STL_HEADER if style["binary"] else written.index(b"\n") :]

    normals = any("normal" in name.lower() for name in found.point_data)
    return mesh(path, found.points, rewritten, title, normals=normals)


def _style(suffix: str, start: bytes) -> dict[str, Any]:
    """The keywords with which meshio writes a file like the one that begins so."""
    if suffix == ".stl":
        return {"binary": b"facet normal" not in start.lower()}
    if suffix == ".vtu":
        return {"binary": b'format="ascii"' not in start}
    if suffix == ".msh":
        version, binary = start.partition(b"$MeshFormat")[2].split()[:2]
        return {"fmt_version": "2.2" if version[:1] == b"2" else "4.1", "binary": binary == b"1"}
    return {}


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
        try:
            yield
        except MemoryError:
            raise ValueError("its header claims more than fits in memory") from None


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def give_up(*_: object) -> NoReturn:
        raise ValueError("its reader finds no end")

    if threading.current_thread() is not threading.main_thread():  # which alone gets signals
        yield
        return
    before = signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds, 0.1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
