"""File systems as clusters have them: without locks, filling up, or not shared."""

import errno
import fcntl
import os
from pathlib import Path

import numpy as np
import pytest

from parareg.errors import InputError, RunError
from parareg.io import atomic, hdf5
from parareg.io.source import reading
from parareg.results.folder import claimed
from parareg.spectral import ranks
from parareg.spectral.field import Field, Layout
from support.images import once

pytestmark = pytest.mark.usefixtures("folder")
VALUES = np.arange(2.0**18).reshape(512, 512)


def failing(number):
    def call(*_):
        raise OSError(number, "injected")

    return call


def write(comm):
    field = Field.split(Layout.balanced(comm, VALUES.shape), VALUES)
    hdf5.write_file(
        Path("a.h5"), comm, {"a": field}, attributes={}, arrays={}, texts={"t": "x"}, durable=True
    )
    with hdf5.StoredFile(Path("a.h5"), comm) as stored:
        return stored.field("a", field.layout).gather()


@pytest.mark.parametrize("number", [524, errno.ENOSYS, errno.EINVAL])
def test_a_file_system_without_locks_or_flushes_is_used(comm, monkeypatch, number):
    monkeypatch.setattr(fcntl, "flock", failing(number))
    monkeypatch.setattr(os, "fsync", failing(number))
    with claimed(".", comm):
        np.testing.assert_array_equal(write(comm), VALUES)


@pytest.mark.mpi
def test_a_files_room_is_still_held_when_the_ranks_begin_to_write(comm, monkeypatch):
    held, original = [], hdf5._write_blocks

    def spy(file, *rest):
        held.append(512 * os.stat(file.filename).st_blocks)
        original(file, *rest)

    monkeypatch.setattr(hdf5, "_write_blocks", spy)
    np.testing.assert_array_equal(write(comm), VALUES)
    assert held[0] >= VALUES.nbytes


@pytest.mark.mpi
def test_a_disk_that_fills_while_the_file_is_laid_out_is_met_before_any_rank_writes(
    comm, monkeypatch
):
    calls = iter([os.posix_fallocate, failing(errno.ENOSPC)])
    monkeypatch.setattr(os, "posix_fallocate", lambda *arguments: next(calls)(*arguments))
    with pytest.raises(RunError, match=r"a\.h5: No space left"):
        write(comm)
    assert once(os.listdir) == []


@pytest.mark.mpi(min_size=2)
def test_what_only_some_hosts_see_is_refused_and_the_host_is_named(comm, monkeypatch):
    host = "far" if comm.rank == comm.size - 1 else "near"
    for module in (ranks, atomic):
        monkeypatch.setattr(module, "host_name", lambda: host)
    monkeypatch.setattr(atomic, "_PATIENCE_SECONDS", 0)
    with claimed("shared", comm):
        once(lambda: [Path("near").mkdir(), Path("far").mkdir(), Path("near/a.nii").touch()])
    monkeypatch.chdir(host)
    unseen = r"a\.nii does not exist.* \(on host far; every host must see"
    with pytest.raises(InputError, match=unseen), ranks.agreed(comm), reading("a.nii"):
        Path("a.nii").read_bytes()
    with pytest.raises(InputError, match="host far cannot see the output"), claimed("out", comm):
        pass
    assert once(os.listdir) == ["a.nii"]
