import json
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import parareg
from parareg.cli.main import COMMANDS
from support.commands import command
from support.images import QUICK, QUICK_FLAGS, save_pair, small_pair

pytestmark = pytest.mark.usefixtures("folder")
SUMMARY_KEYS = """format_version version options ranks shape converged stop_reason iterations
resumed_from_iteration hessian_products pde_solves time_steps objective_rel residual_rel
gradient_rel det_f distance_from_identity jacobian seconds peak_memory_mb"""


def files(folder):
    return {path.name for path in Path(folder).iterdir()}


@pytest.mark.mpi
def test_register_prints_a_row_per_iteration_and_writes_its_files(comm):
    printed = command("register", *save_pair(2), "-o", "out", *QUICK_FLAGS).out
    assert re.findall(r"^ +(\d) +1/1 ", printed, re.MULTILINE) == ["1", "2", "3"]
    assert "Reached the iteration limit" in printed
    assert "\x1b" not in printed
    fields = {f"{n}.nii.gz" for n in ("warped", "displacement", "inverse_displacement", "jacobian")}
    assert files("out") == {"result.h5", "summary.json", "linear_transform.mat", *fields}
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary.keys() >= set(SUMMARY_KEYS.split())
    assert (summary["ranks"], summary["converged"]) == (comm.size, False)
    assert summary["seconds"].keys() >= {"transforms", "exchanges", "reductions", "files"}
    assert 0 < summary["seconds"]["solve"] < summary["seconds"]["total"]


def test_quiet_and_no_export():
    assert not command("register", *save_pair(2), "-o", "out", "--quiet", "--no-export").out
    assert files("out") == {"result.h5", "summary.json"}


def test_an_explicit_option_wins_over_the_preset_and_a_misspelt_one_gets_a_hint():
    options = parareg.Options.resolve(preset="paper", beta_v=0.5)
    assert (options.beta_v, options.regularizer, options.precision) == (0.5, "h1", "double")
    with pytest.raises(parareg.InputError, match="did you mean beta_w"):
        parareg.register(*small_pair(2), betaw=1)


@pytest.mark.mpi
@pytest.mark.parametrize("ndim", [2, 3])
def test_report_draws_in_colour_whatever_the_files_are_called(comm, ndim):
    fixed, moving = save_pair(ndim)
    parareg.register(fixed, moving, **QUICK).save("out")
    comm.Barrier()
    if comm.rank == 0:
        moving.rename(r"$\frac{$.nii.gz")
    comm.Barrier()
    assert "--moving" in command("report", "out", expect=2).errors[0]
    command("report", "out", "--moving", r"$\frac{$.nii.gz")
    pixels = np.asarray(Image.open("out/report.png").convert("RGB"), float)
    assert pixels.shape[1] > 1000
    assert (pixels.std(axis=2) > 20).mean() > 0.01


def test_the_demo_recovers_its_flow_and_replaces_only_its_own_output():
    for size in (64, 128):
        printed = command("demo", "--size", size).out
    after, before = map(float, re.search(r"map: (\S+) voxels.*\((\S+) before", printed).groups())
    assert after < 0.3 < 2 < before
    assert files("parareg-demo") > {"fixed.nii.gz", "moving.nii.gz", "report.png"}
    save_pair(2)
    assert "no demo wrote" in command("demo", "-o", ".", expect=2).errors[0]


@pytest.mark.parametrize("name", ["sliding-rectangles", "sliding-vent", "blobs-3d"])
def test_the_other_demos_match_their_pairs(name):
    command("demo", name, "--size", 32 if name.endswith("3d") else 96)
    assert parareg.load("parareg-demo").summary["residual_rel"] < 0.1


@pytest.mark.mpi
def test_doctor_sees_the_ranks_and_a_serial_h5py(comm, monkeypatch):
    printed = command("doctor").out
    assert re.search(rf"ranks +{comm.size} on 1 host", printed)
    assert re.search(r"ok +h5py .* parallel", printed)
    monkeypatch.setattr("h5py.get_config", lambda: type("Serial", (), {"mpi": False}))
    assert "HDF5_MPI=ON" in command("doctor").out


def test_too_many_threads_are_warned_of(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4096")
    assert "oversubscribe the cores" in command("report", "none", expect=2).err


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_examples(name):
    assert f"parareg {name}" in command(name, "--help").out.split("examples:")[1]


def test_a_terminal_gets_a_live_display():
    ours, theirs = pty.openpty()
    words = [sys.executable, "-m", "parareg", "register", *save_pair(2), "-o", "out", *QUICK_FLAGS]
    with subprocess.Popen(words, stdout=theirs, env=dict(os.environ, TERM="xterm")) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError), open(ours, "rb", 0) as terminal:
            while chunk := terminal.read(4096):
                shown += chunk
    assert process.returncode == 0
    assert b"level 1 of 1, residual" in shown


def test_importing_prints_nothing_and_starts_no_mpi():
    check = "import sys, parareg; sys.exit('mpi4py.MPI' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", check], capture_output=True, env=dict(os.environ))
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
