"""The output folder: checked before the solve, held by one run, and never silently replaced."""

import errno
import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.atomic import remove_abandoned, require_shared, write_bytes
from parareg.spectral.ranks import Comm, on_root

RESULT, CHECKPOINT, SUMMARY, REPORT = "result.h5", "checkpoint.h5", "summary.json", "report.png"
DISPLACEMENT, INVERSE = "displacement.nii.gz", "inverse_displacement.nii.gz"
JACOBIAN, LINEAR = "jacobian.nii.gz", "linear_transform.mat"
_WARPED = ("warped.nii.gz", "warped.png", "warped.tif", "warped.tiff", "warped.ome.zarr")
_LOCK = ".parareg.lock"


@dataclass(frozen=True)
class Folder:
    """A folder that this run holds. Every method is collective."""

    path: Path
    comm: Comm

    def has(self, name: str) -> bool:
        """Whether a file is there, as rank 0 sees it."""
        return on_root(self.comm, (self.path / name).exists)

    def require_unused(self, remedy: str = "choose another folder, or add --overwrite") -> None:
        """Refuse a folder that holds a result, or a run that can be resumed."""
        if self.has(CHECKPOINT):
            raise InputError(
                f"{self.path} holds an unfinished run; go on with --resume, or {remedy}"
            )
        for name in (SUMMARY, RESULT, DISPLACEMENT, INVERSE, JACOBIAN, *_WARPED):
            if self.has(name):
                raise InputError(f"{self.path} already holds a result ({name}); {remedy}")

    def clear_result(self) -> None:
        """Remove an earlier result, first the summary that marks it as finished."""
        self.remove(SUMMARY, DISPLACEMENT, INVERSE, JACOBIAN, LINEAR, REPORT, *_WARPED)

    def remove(self, *names: str) -> None:
        """Remove those of the files that are there."""

        def unlink() -> None:
            for name in names:
                if name.endswith(".zarr") and (self.path / name).is_dir():
                    shutil.rmtree(self.path / name)
                else:
                    (self.path / name).unlink(missing_ok=True)

        on_root(self.comm, unlink)

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Write summary.json in one step."""
        write_bytes(self.path / SUMMARY, (json.dumps(summary, indent=2) + "\n").encode(), self.comm)


@contextmanager
def claimed(
    path: str | os.PathLike[str], comm: Comm, *, temporary: bool = False
) -> Iterator[Folder]:
    """Make the folder if need be, and keep other runs out of it. Collective.

    The lock is the operating system's, so a killed run leaves none behind. A `temporary` folder
    is removed if it is left empty, whoever made it.
    """
    folder, handles = Path(path), list[int]()

    def lock() -> bool:
        try:
            made = not folder.exists()
            folder.mkdir(parents=True, exist_ok=True)
            handles.append(_lock(folder / _LOCK))
            remove_abandoned(folder, (f".{CHECKPOINT}", f".{RESULT}"))
        except BlockingIOError:
            raise InputError(
                f"another run is writing to {folder}; wait for it, or choose another folder"
            ) from None
        except (OSError, ValueError) as error:
            cause = (
                "it is a file"
                if isinstance(error, FileExistsError)
                else getattr(error, "strerror", error)
            )
            raise InputError(
                f"cannot write to the output folder {folder}: {cause}; choose another with -o"
            ) from None
        return made

    made = on_root(comm, lock)
    try:
        require_shared(folder, comm)
        yield Folder(folder, comm)
    finally:
        for handle in handles:
            with suppress(OSError):
                (folder / _LOCK).unlink()
                if made or temporary:
                    folder.rmdir()  # succeeds only if the run was refused before writing
            os.close(handle)


def _lock(path: Path) -> int:
    while True:
        handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EWOULDBLOCK, errno.EACCES):
                return handle  # file systems that have no locks say so in many ways
            os.close(handle)
            raise BlockingIOError from error
        with suppress(FileNotFoundError):
            if path.stat().st_ino == os.fstat(handle).st_ino:
                return handle
        os.close(handle)  # the last holder removed the file under us
