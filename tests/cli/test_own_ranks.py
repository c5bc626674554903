"""`--ranks` and `ranks=` start ranks with no mpirun, and pass on all that a launcher would."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parareg
from parareg.errors import PararegWarning
from parareg.spectral import launching
from support.commands import command
from support.images import QUICK, QUICK_FLAGS, save_pair, small_pair

pytestmark = pytest.mark.usefixtures("folder")
ENDLESS = ["--flow=stationary", "--tolerance=0", "--max-iterations=100000", "--precision=double"]


def started(*words):
    """In an environment that lacks the settings of tools/run, which a user would not have."""
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PRTE_"))}
    line = [sys.executable, "-m", "parareg", *map(str, words), "--ranks", "2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(line, env=plain, start_new_session=True, **pipes)


def test_a_command_runs_on_its_own_ranks_even_if_its_reader_leaves():
    with started("register", *save_pair(2), "-o", "out", *QUICK_FLAGS) as process:
        process.stdout.close()
        assert process.wait(60) == 0
    assert parareg.load("out").summary["ranks"] == 2


def test_an_error_comes_once_with_its_exit_code_and_no_word_of_the_launcher():
    with started("register", "gone.nii", "gone.nii", "-o", "out") as process:
        lines = [
            line for line in process.communicate(timeout=60)[1].splitlines() if "cores" not in line
        ]
    assert process.returncode == 2
    assert len(lines) == 1
    assert "gone.nii does not exist" in lines[0]


def test_term_to_the_whole_group_leaves_a_checkpoint():
    with started("register", *save_pair(3), "-o", "out", *ENDLESS) as process:
        assert process.stdout.readline()
        os.killpg(process.pid, signal.SIGTERM)
        assert "--resume goes on" in process.communicate(timeout=60)[1]
    assert process.returncode == 75
    assert Path("out/checkpoint.h5").exists()


@pytest.mark.skipif(
    sys.platform != "linux", reason="only Linux tells a child of its parent's death"
)
def test_no_rank_outlives_a_killed_command():
    words = "register", *save_pair(3), "-o", "out", *ENDLESS
    with started(*words) as process:
        assert process.stdout.readline()
        process.kill()
        began = time.monotonic()
        process.stderr.read()  # The launcher holds this pipe until its ranks have gone.
    assert time.monotonic() - began < 20
    assert not Path("out/summary.json").exists()


@pytest.mark.mpi
def test_under_a_launcher_the_option_must_agree(comm, monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", str(comm.size))
    words = "register", *save_pair(2), "-o", "out", "--overwrite", *QUICK_FLAGS
    for agreeing in ("auto", comm.size):
        command(*words, "--ranks", agreeing)
    (error,) = command(*words, "--ranks", comm.size + 1, expect=2).errors
    assert f"already runs on {comm.size}" in error
    with pytest.raises(parareg.InputError, match="already runs on"):
        parareg.register(*small_pair(2), ranks=comm.size + 1)


@given(st.one_of(st.text(), st.integers(), st.floats(), st.booleans()))
def test_a_count_of_ranks_is_read_or_refused(asked):
    try:
        assert 1 <= launching.ranks_to_start(asked, None) == int(asked) <= 1024
    except parareg.InputError as error:
        assert "--ranks must be" in str(error)


def test_the_launcher_is_that_of_the_loaded_library(folder, monkeypatch):
    for name, says in (("mpiexec", "HYDRA"), ("mpiexec.openmpi", "www.open-mpi.org")):
        Path(name).write_text(f"#!/bin/sh\necho {says}\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setattr(sys, "executable", str(folder / "none/python"))
    assert launching.launcher_words("MPICH 4", 3) == [str(folder / "mpiexec"), "-n", "3"]
    assert launching.launcher_words("Open MPI v5", 3)[0].endswith("mpiexec.openmpi")
    Path("mpiexec.openmpi").unlink()
    with pytest.raises(parareg.RunError, match="no mpiexec of Open MPI"):
        launching.launcher_words("Open MPI v5", 3)


def test_python_gets_the_result_the_rows_and_the_warnings():
    images, rows = [nibabel.load(path) for path in save_pair(2)], []
    first = parareg.register(*images, **QUICK)
    how = QUICK | {"initial_transform": first, "window": 3, "metric": "ssd"}
    with pytest.warns(PararegWarning, match="--window"):
        result = parareg.register(*images, ranks=2, callback=rows.append, **how)
    assert (result.summary["ranks"], result.comm.size) == (2, 1)
    assert [row.iteration for row in rows] == [row["iteration"] for row in result.history]
    alone = parareg.register(*images, quiet=True, **how)
    np.testing.assert_allclose(result.displacement, alone.displacement, atol=1e-2)
    assert isinstance(result.image("warped"), nibabel.Nifti1Image)
    assert "<img" in result._repr_html_()


def test_python_can_stop_its_ranks_and_go_on():
    frames, how = [*small_pair(2)] * 2, {"output": "out", "ranks": 2, **QUICK}
    with pytest.raises(parareg.StoppedError):
        parareg.series(frames, stop=lambda: True, **how)
    done = parareg.series(frames, resume=True, reference=None, **how)
    assert done.result(3).warped.shape == frames[0].shape
    with pytest.raises(parareg.InputError, match="cannot send an argument"):
        parareg.register(frames[0], (each for each in frames), ranks=2)
