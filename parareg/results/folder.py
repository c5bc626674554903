"""The output folder: held by one run, checked before the solve, and replaced as a whole.

A new result is written into a hidden folder, with its summary last. Only then are the old files
removed and the new ones moved in. If a kill interrupts that, the next run in the folder ends it.
"""

import errno
import fcntl
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parareg.errors import InputError, RunError
from parareg.io.atomic import (
    remove_abandoned,
    remove_path,
    replace_path,
    require_shared,
    write_bytes,
    writing,
)
from parareg.io.images import split_dataset
from parareg.results.contents import (
    BLOCKS,
    CHECKPOINT,
    RESULT,
    SUMMARY,
    is_replaceable,
    is_unfinished,
    own_files,
)
from parareg.results.guard import output_path, refuse_replacing
from parareg.results.series_folder import holds_series
from parareg.settings.rules import checked_flag
from parareg.spectral.ranks import Comm, on_root

_LOCK, _STAGING = ".parareg.lock", ".parareg-new"
_OBSOLETE = ".obsolete"  # lists, among the new files, the old ones that are to go
_SUPERSEDED = ".parareg-superseded"  # marks a result that a later run has set out to replace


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
        own = on_root(self.comm, lambda: own_files(self.path))
        if {CHECKPOINT, BLOCKS} & {*own}:
            raise InputError(
                f"{self.path} holds an unfinished run; go on with --resume, or {remedy}"
            )
        if own:
            raise InputError(f"{self.path} already holds a result ({own[0]}); {remedy}")

    def guard(self, names: Iterable[str], inputs: Iterable[Any]) -> None:
        """Refuse to write `names`, and to remove an earlier run, if that loses anything else."""

        def check() -> None:
            own = [self.path / name for name in own_files(self.path)]
            outputs = [*own, *(self.path / name for name in names)]
            remedy = "no run in that folder wrote it, so move it, or choose another folder"
            refuse_replacing(outputs, inputs, own, remedy)

        on_root(self.comm, check)

    def begin_run(self) -> None:
        """Drop another run's checkpoint, and mark any result as one that is being replaced."""

        def begin() -> None:
            with writing(self.path):
                if (self.path / RESULT).exists():
                    (self.path / _SUPERSEDED).touch()
                (self.path / CHECKPOINT).unlink(missing_ok=True)
                if BLOCKS in own_files(self.path):
                    remove_path(self.path / BLOCKS)

        on_root(self.comm, begin)

    def confirm_result(self) -> None:
        """Note that the result which is here is the one that was last asked for."""
        on_root(self.comm, lambda: (self.path / _SUPERSEDED).unlink(missing_ok=True))

    @contextmanager
    def staging(self) -> Iterator["Folder"]:
        """Yield a hidden folder for new files, which `publish` moves into this one."""
        staged = self.path / _STAGING

        def make() -> None:
            with writing(self.path):
                staged.mkdir()

        try:
            on_root(self.comm, make)
            require_shared(staged, self.comm)
            yield Folder(staged, self.comm)
        except RunError as error:  # Users know the files by their final names.
            raise RunError(str(error).replace(f"{_STAGING}/", "")) from error
        finally:
            if self.comm.rank == 0 and not (staged / SUMMARY).exists():
                with suppress(OSError):
                    remove_path(staged)

    def publish(self, summary: dict[str, Any], *, adding: bool = False) -> None:
        """Put the staged files in place of the old result, or beside it if `adding`.

        The summary gains the key `files`, which lists those of the result.
        """
        staged = self.path / _STAGING
        new, old = on_root(self.comm, lambda: (os.listdir(staged), own_files(self.path)))
        self.guard(new, ())  # A file may have appeared during the solve.
        summary["files"] = sorted({*new, *old * adding, SUMMARY})
        obsolete = [_SUPERSEDED] if adding else [*old, _SUPERSEDED]
        write_bytes(staged / _OBSOLETE, "\n".join(obsolete).encode(), self.comm)
        Folder(staged, self.comm).write_summary(summary)
        on_root(self.comm, lambda: _move_in(self.path))

    def take_over(self, other: Path) -> None:
        """Replace this folder's result by that in another folder, which is removed."""

        def move() -> None:
            with writing(self.path):
                (other / _OBSOLETE).write_text("\n".join([*own_files(self.path), _SUPERSEDED]))
                other.rename(self.path / _STAGING)
            _move_in(self.path)

        on_root(self.comm, move)

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Write summary.json in one step."""
        write_bytes(self.path / SUMMARY, (json.dumps(summary, indent=2) + "\n").encode(), self.comm)


def guard_output(
    name: Any, inputs: Iterable[Any], comm: Comm, *, overwrite: bool, redraws: bool = False
) -> None:
    """Refuse a single output that would replace an input or, unasked, a user's file. Collective."""
    path, overwrite = split_dataset(output_path(name))[0], checked_flag("overwrite", overwrite)

    def check() -> None:
        own = [path] * (overwrite or is_replaceable(path, redraws=redraws))
        refuse_replacing([path], inputs, own, "choose another name with -o, or add --overwrite")

    on_root(comm, check)


def run_files(folder: Path) -> list[Path]:
    """All that runs have left in a folder, the hidden files too. Not collective."""
    hidden = [name for name in (_STAGING, _SUPERSEDED) if (folder / name).exists()]
    return [folder / name for name in (*own_files(folder), *hidden)]


def locate_result(name: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The result.h5 that a name stands for, and a warning if it is stale. Not collective.

    A file that is named itself is taken as it is, whatever has happened in its folder since.
    """
    given = Path(name).absolute()
    if given.is_file():
        return given, None
    if holds_series(given):
        raise InputError(
            f"{name} holds a map for each frame, which only apply, compose and load_series take; "
            "give one frame's result, which the series has in a numbered folder"
        )
    unfinished = is_unfinished(given) or (given / _STAGING / SUMMARY).exists()
    if not (given / RESULT).exists():
        remedy = (
            "finish its run with --resume" if unfinished else "give the folder that register wrote"
        )
        raise InputError(f"{name} holds no {RESULT}; {remedy}")
    if unfinished:
        raise InputError(
            f"{name} holds an unfinished run that is to replace its result; finish that run with "
            f"--resume, or give {Path(name, RESULT)} to use the earlier result"
        )
    stale = f"a later run in {name} has not finished, so this is the result of the run before it"
    return given / RESULT, stale if (given / _SUPERSEDED).exists() else None


@contextmanager
def claimed(
    path: str | os.PathLike[str], comm: Comm, *, temporary: bool = False
) -> Iterator[Folder]:
    """Make the folder if need be, and keep other runs out of it. Collective.

    The lock is the operating system's, so a killed run leaves none behind. A `temporary` folder
    is removed if it is left empty, whoever made it.
    """
    folder, handles = output_path(path), list[int]()

    def lock() -> bool:
        try:
            made = not folder.exists()
            folder.mkdir(parents=True, exist_ok=True)
            handles.append(_lock(folder / _LOCK))
            _recover(folder)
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


def _recover(folder: Path) -> None:
    """Publish a whole result that a killed run has staged, and remove what it left half-made."""
    if (folder / _STAGING / SUMMARY).exists():
        _move_in(folder)
    remove_path(folder / _STAGING)
    remove_abandoned(folder, (f".{CHECKPOINT}", f".{RESULT}"))


def _move_in(folder: Path) -> None:
    """Replace the old files by the staged ones. After a kill at any point it can be repeated."""
    staged = folder / _STAGING
    with writing(folder):
        if (staged / _OBSOLETE).exists():
            present = os.listdir(folder)
            for name in (staged / _OBSOLETE).read_text().split():
                if name in present:
                    remove_path(folder / name)
            (staged / _OBSOLETE).unlink()
        # Readers look for result.h5, and the summary marks the run as finished.
        for name in sorted(os.listdir(staged), key=lambda name: (name == SUMMARY, name == RESULT)):
            replace_path(staged / name, folder / name)
        staged.rmdir()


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
