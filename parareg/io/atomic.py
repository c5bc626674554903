"""Files written under a temporary name and then renamed, so that none is ever seen half-made."""

import errno
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from parareg.errors import InputError, RunError
from parareg.spectral import meter
from parareg.spectral.ranks import Comm, anywhere, host_name, on_root, some_hosts

# 524 is the kernel's own "not supported", which some cluster file systems let out.
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, 524)
_PATIENCE_SECONDS = 5.0  # for a new file to show on another host


def temporary_path(path: Path) -> Path:
    """The name is the same each time, so the next run cleans up after a killed one."""
    return path.with_name(f".part.{path.name}")


@contextmanager
def atomic_write(path: Path, comm: Comm, *, durable: bool = False) -> Iterator[Path]:
    """Yield the name to write a file or a folder to. Collective.

    `durable` flushes a file to disk before the rename.
    """
    temporary = temporary_path(path)

    def publish() -> None:
        with writing(path):
            if durable:
                flush(temporary)
            if temporary.is_dir() and path.exists():
                shutil.rmtree(path)  # a rename replaces no folder that holds anything
            temporary.replace(path)
        if durable:
            with suppress(OSError):  # not every file system can flush a folder
                flush(path.parent)

    try:
        with meter.files:
            yield temporary
            on_root(comm, publish)
    except BaseException:
        if comm.rank == 0:
            with suppress(OSError):
                (shutil.rmtree if temporary.is_dir() else os.unlink)(temporary)
        raise


def write_bytes(path: Path, content: bytes, comm: Comm) -> None:
    """Write a small file from rank 0. Collective."""
    with atomic_write(path, comm) as temporary:

        def write() -> None:
            with writing(path):
                temporary.write_bytes(content)

        on_root(comm, write)


def check_writable(path: Path, comm: Comm, *, folder: bool = False) -> None:
    """Make the parent folder, and refuse a place that cannot be written. Collective."""

    def probe() -> None:
        try:
            if path.is_dir() and not folder:
                raise InputError(f"the output {path} is a folder; give a file's name")
            path.parent.mkdir(parents=True, exist_ok=True)
            temporary = temporary_path(path)
            if folder:
                temporary.mkdir(exist_ok=True)
                shutil.rmtree(temporary)
            else:
                temporary.touch()
                temporary.unlink()
        except OSError as error:
            raise InputError(
                f"cannot write {path}: {error.strerror}; choose another with -o"
            ) from None

    on_root(comm, probe)


def require_shared(folder: Path, comm: Comm) -> None:
    """Refuse a folder that some host lacks, or has a different one of. Collective."""
    if len(set(comm.allgather(host_name()))) == 1:
        return

    def leave_mark() -> str:
        name = f".seen-{uuid4().hex}"
        with writing(folder):
            (folder / name).touch()
        return name

    mark, deadline = folder / on_root(comm, leave_mark), time.monotonic() + _PATIENCE_SECONDS
    while not (seen := os.path.exists(mark)) and time.monotonic() < deadline:
        time.sleep(0.1)
        for each in (folder.parent, folder):
            with suppress(OSError):
                os.scandir(each).close()  # opening a folder refreshes NFS's cache of it
    blind = comm.allgather(None if seen else host_name()) if anywhere(comm, not seen) else []
    if comm.rank == 0:
        with suppress(OSError):
            mark.unlink()
    if blind:
        raise InputError(
            f"{some_hosts(sorted(set(filter(None, blind))))} cannot see the output folder {folder} "
            f"that host {comm.bcast(host_name())} writes to; choose one on a shared file system"
        )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file in a failure to write it."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise RunError(f"cannot write {path}: {cause}") from error


def flush(path: Path) -> None:
    """Wait until what this node has written to a file is on disk."""
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(handle)
