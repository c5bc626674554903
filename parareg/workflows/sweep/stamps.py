"""Whether a run's files have changed, told without reading its images. Nothing here communicates.

A finished run keeps a stamp of the names, sizes and times of its files. While that holds, its
fingerprints hold too. Labels have no fingerprints, and are stamped by their bytes.
"""

import glob
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from parareg.io.atomic import write_bytes
from parareg.results.guard import input_paths
from parareg.spectral.ranks import SELF
from parareg.workflows.sweep.study import Run

_FILE = ".stamps.json"
_WITH_SIBLINGS = {".hdr", ".img", ".mhd", ".nhdr"}


class Stamps(NamedTuple):
    """Digests of what a run was registered from, and of what it was evaluated with."""

    inputs: str
    labels: str | None  # None if the labels are not at hand

    @classmethod
    def of(cls, run: Run) -> "Stamps":
        """As the files are now. Take them before the run reads those."""
        states = [(str(file), *_state(file)) for file in _files(run.inputs)]
        inputs = _digest([run.inputs, run.pair.get("spacing"), states])
        try:
            contents = [_content(file) for file in _files(run.labels)]
        except OSError:
            return cls(inputs, None)
        return cls(inputs, _digest([run.pair.get("only"), contents]))

    @classmethod
    def read(cls, folder: Path, summary: dict[str, Any]) -> "Stamps | None":
        """Those of the result with this summary. Earlier releases kept none."""
        try:
            stored = json.loads((folder / _FILE).read_bytes())
            return cls(*stored["stamps"]) if stored["of"] == summary["fingerprints"] else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, folder: Path, summary: dict[str, Any]) -> None:
        """Keep them beside the result with this summary."""
        stored = {"of": summary["fingerprints"], "stamps": self}
        write_bytes(folder / _FILE, json.dumps(stored).encode(), SELF)


def last_change(run: Run) -> int:
    """When any of a run's inputs was last written or renamed, in nanoseconds."""
    return max((_state(file)[-1] for file in _files(run.inputs)), default=0)


def _files(names: list[str]) -> Iterator[Path]:
    """A folder stands for all its files, and a header for its siblings of the same stem too."""
    for path in input_paths(names):
        if path.is_dir():
            yield from sorted(Path(top, n) for top, _, files in os.walk(path) for n in files)
        elif _WITH_SIBLINGS & {suffix.lower() for suffix in path.suffixes}:
            stem = glob.escape(path.name.partition(".")[0])
            yield from sorted({path, *path.parent.glob(f"{stem}.*")})
        else:
            yield path


def _state(file: Path) -> tuple[int, int, int]:
    try:
        status = file.stat()
    except OSError:
        return 0, 0, 0
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _content(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]
