import os
import re
import subprocess
from pathlib import Path

import pytest
from mpi4py import MPI
from mpi4py_fft import fftw

from parareg.cli.shell import leave_the_shells_step
from parareg.errors import RunError
from parareg.io import hdf5
from parareg.spectral import machine
from parareg.spectral.launching import launched_tasks
from support.commands import command

STEP = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_ID": "0", "PMIX_RANK": "0", "PMI_SIZE": "4"}
PTY = {"SLURM_PTY_PORT": "40001"}


@pytest.mark.parametrize(
    ("task", "more", "tasks"),
    [
        ("bash --norc", PTY, 1),
        ("bash --norc", {}, 4),
        ("bash /dev/stdin", PTY, 4),  # a script, which every task runs
        ("cat", PTY, 4),
        ("bash --norc", PTY | {"OMPI_COMM_WORLD_SIZE": "2"}, 2),
        ("bash --norc", PTY | {"PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, 2),
    ],
)
def test_a_command_typed_in_sruns_shell_is_alone_unless_it_is_launched(task, more, tasks):
    with subprocess.Popen(task.split(), stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        os.write(process.stdin.fileno(), b"echo\n")
        process.stdout.readline()  # it has started
        environment = STEP | more | {"SLURM_TASK_PID": str(process.pid)}
        leave_the_shells_step(environment)
    assert (launched_tasks(environment) or 1) == tasks
    assert len(STEP.keys() & environment.keys()) == (0 if tasks == 1 else len(STEP))


@pytest.mark.parametrize(("subject", "name"), [("launcher", "mpirun"), ("compiler", "mpicc")])
def test_doctor_finds_a_program_of_the_other_mpi(folder, monkeypatch, subject, name):
    assert re.search(rf"ok +{subject}", command("doctor").out)
    ours_is_open = MPI.get_vendor()[0] == "Open MPI"
    says = "HYDRA #define MPICH 1" if ours_is_open else "www.open-mpi.org #define OPEN_MPI 1"
    Path(name).write_text(f"#!/bin/sh\necho '{says}'\n")
    Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    if name == "mpicc":
        monkeypatch.setenv("MPICC", name)
    assert re.search(rf"problem +{subject} .* but mpi4py", command("doctor", expect=1).out)


def test_an_h5py_of_another_mpi_is_found_and_kept_from_our_ranks(monkeypatch):
    (ours,) = machine.loaded_mpi_libraries()
    assert hdf5.is_parallel()
    for module in (machine, hdf5):
        monkeypatch.setattr(module, "loaded_mpi_libraries", lambda: [ours, "/other/libmpi.so"])
    assert re.search(r"problem +h5py .* another MPI", command("doctor", expect=1).out)
    assert not hdf5.is_parallel()


def test_an_fftw_that_does_not_load_is_explained(monkeypatch):
    monkeypatch.delitem(fftw.fftlib, "F")
    machine.require_fftw("d")
    with pytest.raises(RunError, match=r"FFTW in single precision .* threads"):
        machine.require_fftw("f")
    assert re.search(r"problem +mpi4py-fft .* single", command("doctor", expect=1).out)
