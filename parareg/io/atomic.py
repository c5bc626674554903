"""Files written under a temporary name and then renamed, so that none is ever seen half-made."""

import errno
import os
import re
import shutil
import time
import zlib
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
_ABANDONED_SECONDS = 7 * 24 * 3600
_TEMPORARY = re.compile(r"\.part\.([0-9a-f]{8})-([0-9]{1,9})-[0-9a-f]{8}\.")
_LONGEST_ENDING = 200  # bytes of a name; file systems allow 255 in all
_CONTINUATION_BYTES = bytes(range(0x80, 0xC0))  # A cut must not split a character of UTF-8.
_OWNER_ATTRIBUTE = "user.parareg"


def temporary_path(path: Path) -> Path:
    """A hidden name beside `path` that no other job takes. It names its host and its process."""
    ending = os.fsdecode(os.fsencode(path.name)[-_LONGEST_ENDING:].lstrip(_CONTINUATION_BYTES))
    return path.with_name(f".part.{_host_digest()}-{os.getpid()}-{uuid4().hex[:8]}.{ending}")


@contextmanager
def atomic_write(path: Path, comm: Comm, *, durable: bool = False) -> Iterator[Path]:
    """Yield a temporary name for a file or a folder, and rename it to `path` after. Collective.

    `durable` flushes a file to disk before the rename.
    """
    temporary: Path = comm.bcast(temporary_path(path) if comm.rank == 0 else None)

    def publish() -> None:
        with writing(path):
            if durable:
                flush(temporary)
            _mark_as_ours(temporary)
            replace_path(temporary, path)
        if durable:
            with suppress(OSError):  # Not every file system can flush a folder.
                flush(path.parent)

    try:
        with meter.files:
            yield temporary
            on_root(comm, publish)
    except BaseException:
        if comm.rank == 0:
            with suppress(OSError):
                remove_path(temporary)
        raise


def replace_path(source: Path, target: Path) -> None:
    """Rename a file or a folder over another."""
    if source.is_dir() and os.path.lexists(target):
        # A rename replaces no folder that holds anything, and removing one takes a while.
        aside = target.rename(temporary_path(target))
        source.rename(target)
        remove_path(aside)
    else:
        source.replace(target)


def remove_path(path: Path) -> None:
    """Remove a file, a link or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def remove_abandoned(folder: Path, names: tuple[str, ...] = ()) -> None:
    """Remove the temporary files that killed jobs have left in a folder.

    A job on another host may still be writing, so its files stay for a week. That does not hold
    for the temporary files of `names`, which the caller knows that nobody else is writing.
    """
    for path in folder.glob(".part.*"):
        with suppress(OSError):
            writer = _TEMPORARY.match(path.name)
            if path.name.endswith(names) or (writer and _is_abandoned(path, *writer.groups())):
                remove_path(path)


def may_be_ours(path: Path) -> bool:
    """Whether replacing a file loses nothing but an output that parareg wrote, and nobody changed.

    Where the file system keeps no extended attributes, nothing tells whose a file is.
    """
    try:
        holds_data = (
            any(path.iterdir()) if path.is_dir() else path.is_file() and path.stat().st_size
        )
        if not holds_data or not hasattr(os, "getxattr"):
            return True
        return os.getxattr(path, _OWNER_ATTRIBUTE) == _size_and_time(path)
    except OSError as error:
        return error.errno in _UNSUPPORTED


def _mark_as_ours(path: Path) -> None:
    if hasattr(os, "setxattr"):
        with suppress(OSError):
            os.setxattr(path, _OWNER_ATTRIBUTE, _size_and_time(path))


def _size_and_time(path: Path) -> bytes:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}".encode()


def _host_digest() -> str:
    """Containers may share a host's name, but the numbers of their processes are their own."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32((host_name() + namespace).encode()):08x}"


def _is_abandoned(path: Path, host: str, process: str) -> bool:
    if host == _host_digest():
        try:
            os.kill(int(process), 0)  # Signal 0 only asks whether the process exists.
        except ProcessLookupError:
            return True
    return time.time() - path.lstat().st_mtime > _ABANDONED_SECONDS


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
            remove_abandoned(path.parent)
            temporary = temporary_path(path)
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
