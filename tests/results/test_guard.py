"""No command replaces an input or a user's file, and a folder holds one result whole."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from mpi4py import MPI

import parareg
from parareg.errors import InputError, PararegWarning, RunError
from parareg.io import atomic
from parareg.results import result as results
from support.commands import command
from support.devices import ome_zarr
from support.images import QUICK, QUICK_FLAGS, once, save_pair, small_pair

PAIR = ("fixed.nii.gz", "moving.nii.gz")
REGISTER = ("register", *PAIR, *QUICK_FLAGS)


@pytest.fixture(autouse=True)
def _registered(folder):
    parareg.register(*save_pair(2), output="out", **QUICK)


def snapshot():
    return once(lambda: {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()})


def refused(*words):
    """The error of a command that must change no file."""
    before = snapshot()
    (error,) = command(*words, expect=2).errors
    assert snapshot() == before
    return error


@pytest.mark.mpi
@pytest.mark.parametrize(
    "words",
    [
        "register fixed.nii.gz out/warped.nii.gz -o out",
        "register fixed.nii.gz link.nii.gz -o out --resume",
        "register fixed.nii.gz moving.nii.gz -o out --fixed-mask out/jacobian.nii.gz",
        "register fixed.nii.gz moving.nii.gz -o out --also fixed.nii.gz out/warped.nii.gz",
        "register fixed.nii.gz moving.nii.gz -o out --initial-transform out/linear_transform.mat",
        "register fixed.nii.gz moving.nii.gz -o out --initial-velocity out",
        "register fixed.nii.gz out/result.h5:/warped -o out",
        "compose out -o out",
        "compose out/displacement.nii.gz --moving moving.nii.gz -o out",
        "apply out moving_labels.nii.gz -o fixed.nii.gz",
        "apply out moving_labels.nii.gz -o moving_labels.nii.gz",
        "apply out moving.nii.gz -o out/displacement.nii.gz",
        "apply out moving.nii.gz --reference fixed_labels.nii.gz -o fixed_labels.nii.gz",
    ],
)
def test_not_even_overwrite_replaces_an_input(words):
    once(lambda: os.symlink("out/warped.nii.gz", "link.nii.gz"))
    assert "would replace an input" in refused(*words.split(), "--overwrite")


def test_python_guards_lazy_images_and_the_images_of_a_saved_result():
    lazy = nibabel.load("out/warped.nii.gz")
    with pytest.raises(InputError, match="would replace an input"):
        parareg.register(PAIR[0], lazy, output="out", overwrite=True, **QUICK)
    second = parareg.register(PAIR[0], "out/warped.nii.gz", **QUICK)
    with pytest.raises(InputError, match="would replace an input"):
        second.save("out", overwrite=True)
    with pytest.raises(InputError, match="would replace an input"):
        second.warp(small_pair(2)[0], output=PAIR[0])


@pytest.mark.parametrize("mode", [[], ["--resume"], ["--overwrite"]])
@pytest.mark.parametrize("name", ["warped.nii.gz", "linear_transform.mat", "checkpoint.h5"])
def test_a_file_that_no_run_wrote_is_kept_under_a_results_name(name, mode):
    Path("theirs").mkdir()
    with h5py.File(f"theirs/{name}", "w") as file:
        file["weights"] = [1, 2, 3]
    assert name in refused(*REGISTER, "-o", "theirs", *mode)


@pytest.mark.parametrize("mode", [[], ["--resume"], ["--overwrite"]])
@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("series", "warped.nii.gz"),
        ("series", "warped_mean.nii.gz"),
        ("series", "0001/summary.json"),
        ("template", "subjects.csv"),
        ("template", "template.json"),
        ("template", "rounds/1.nii.gz"),
    ],
)
def test_a_batch_keeps_a_users_file_that_has_one_of_its_names(words, name, mode):
    Path("theirs", name).parent.mkdir(parents=True)
    Path("theirs", name).write_text('{"Description": "my own"}')
    assert name in refused(words, *PAIR, "-o", "theirs", *mode)


def test_a_series_replaces_another_and_nothing_else():
    words = "-o", "s", "--linear-only", "--no-report", "--overwrite"
    command("series", *PAIR, PAIR[0], *words)
    for name in ("s/subjects.csv", "s/0002/notes.txt"):
        Path(name).write_text("my own")
    assert "would replace an input" in refused(
        "series", *PAIR, *words, "--masks", "s/0000/jacobian.nii.gz", PAIR[0]
    )
    command("series", *PAIR, *words)
    assert Path("s/subjects.csv").read_text() == "my own"
    assert os.listdir("s/0002") == ["notes.txt"]


def test_a_users_store_is_kept_like_a_file():
    ome_zarr("theirs.zarr", np.ones((8, 8), "u1"), "yx")
    assert "add --overwrite" in refused("apply", "out", PAIR[1], "-o", "theirs.zarr")
    for _ in range(2):
        command("apply", "out", PAIR[1], "-o", "ours.zarr")


def test_overwrite_removes_only_the_files_of_the_old_result():
    for name in ("warped.png", "report.png"):
        Path("out", name).write_bytes(b"the user's own")
    command(*REGISTER, "-o", "out", "--overwrite", "--no-export")
    assert sorted(os.listdir("out")) == ["report.png", "result.h5", "summary.json", "warped.png"]
    assert parareg.load("out").summary["files"] == ["result.h5", "summary.json"]


def test_a_single_output_replaces_an_earlier_one_but_a_users_file_only_if_asked():
    Path("p.csv").write_text("x,y\n20,22\n")
    for source, output in (("moving.nii.gz", "w.nii"), ("p.csv", "q.csv")):
        for _ in range(2):
            command("apply", "out", source, "-o", output)
        if not os.listxattr(output):
            pytest.skip("this file system keeps no extended attributes")
        with open(output, "ab") as file:
            file.write(b"edited")
        assert "add --overwrite" in refused("apply", "out", source, "-o", output)
        command("apply", "out", source, "-o", output, "--overwrite")
    Path("figure.png").write_bytes(b"the user's own")
    assert "add --overwrite" in refused("report", "out", "-o", "figure.png")
    assert "add --overwrite" in refused("apply", "out", PAIR[1], "-o", "out/warped.nii.gz")


@pytest.mark.parametrize(
    "words",
    [
        REGISTER,
        ("series", *PAIR),
        ("template", *PAIR),
        ("compose", "out"),
        ("apply", "out", PAIR[1]),
        ("report", "out"),
        ("demo",),
    ],
    ids=lambda words: words[0],
)
def test_an_empty_output_name_is_refused(words):
    assert "name is empty" in refused(*words, "-o", "")


@pytest.mark.mpi
def test_after_a_stopped_overwrite_the_old_map_must_be_asked_for_by_its_file():
    old = parareg.load("out").displacement
    with pytest.raises(parareg.StoppedError):
        parareg.register(*PAIR[::-1], output="out", overwrite=True, stop=lambda: True, **QUICK)
    assert "out/result.h5 to use the earlier" in refused("apply", "out", PAIR[1], "-o", "w.nii")
    np.testing.assert_array_equal(parareg.load("out/result.h5").displacement, old)


def test_a_failed_overwrite_leaves_the_old_result_whole_and_says_so(monkeypatch):
    def fail(*_, **__):
        raise RunError("no space")

    before = snapshot()
    with monkeypatch.context() as patch, pytest.raises(RunError):
        patch.setattr(results, "write_exports", fail)
        parareg.register(*PAIR[::-1], output="out", overwrite=True, **QUICK)
    assert before.items() <= snapshot().items()
    with pytest.warns(PararegWarning, match="a later run in out has not finished"):
        parareg.load("out")
    command(*REGISTER, "-o", "out", "--resume")
    assert snapshot() == before


@pytest.mark.mpi
def test_resume_on_a_finished_run_says_so_and_writes_what_is_missing():
    command(*REGISTER, "-o", "lean", "--no-export")
    stored = Path("lean/result.h5").read_bytes()
    ended = command("register", *PAIR, "-o", "lean", "--resume", "--max-iterations=9")
    assert "already finished" in ended.out
    assert "--max-iterations was 3 and is now 9, but" in ended.err
    assert Path("lean/result.h5").read_bytes() == stored
    assert Path("lean/warped.nii.gz").read_bytes() == Path("out/warped.nii.gz").read_bytes()
    files = json.loads(Path("lean/summary.json").read_text())["files"]
    assert files == sorted(os.listdir("lean")) == sorted([*os.listdir("out"), "report.png"])


def test_two_writers_of_one_name_each_publish_their_own_file(comm):
    path = Path("w" * 250)
    with atomic.atomic_write(path, comm) as first:
        first.write_text("first")
        atomic.check_writable(path, comm)
        with pytest.raises(KeyboardInterrupt), atomic.atomic_write(path, comm) as second:
            second.write_text("half of the sec")
            raise KeyboardInterrupt
    assert path.read_text() == "first"
    assert not list(Path().glob(".part*"))


def test_the_temporary_file_of_a_killed_job_is_removed_by_the_next(comm, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", ""]) as ended, monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: ended.pid)
        atomic.temporary_path(Path("w.nii")).touch()
    command("apply", "out", PAIR[1], "-o", "w.nii")
    assert not list(Path().glob(".part*"))


def test_a_closed_pipe_does_not_cost_the_result():
    shutil.rmtree("out")
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "parareg", *REGISTER, "-o", "out"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, env=dict(os.environ))
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert parareg.load("out").summary["iterations"] == 3


CALLS = {
    "register": lambda **how: parareg.register(*PAIR, output="out", **how),
    "series": lambda **how: parareg.series(*PAIR, output="out", **how),
    "template": lambda **how: parareg.template(*PAIR, output="out", **how),
    "segment": lambda **how: parareg.segment(PAIR[0], [PAIR], output="out", **how),
    "compose": lambda **how: parareg.compose("out", output="other", **how),
    "save": lambda **how: parareg.load("out").save("out", **how),
    "warp": lambda **how: parareg.load("out").warp(PAIR[1], output="w.nii", **how),
    "load": lambda **how: parareg.load("out", **how),
    "info": lambda **how: parareg.info("out", **how),
    "sweep": lambda **how: parareg.sweep("s.toml", **how),
    "collect": lambda **how: parareg.collect("s.toml", **how),
}


@pytest.mark.parametrize("name", sorted(CALLS.keys() - {"load", "info", "collect"}))
def test_a_word_is_not_taken_for_true(name):
    with pytest.raises(InputError, match="overwrite must be True or False, not 'no'"):
        CALLS[name](overwrite="no")


@pytest.mark.parametrize("name", sorted(CALLS.keys() - {"save", "warp"}))
def test_the_null_communicator_is_not_taken_for_the_world(name):
    for comm, said in ((MPI.COMM_NULL, "null communicator"), (0, "must be an intracomm")):
        with pytest.raises(InputError, match=said):
            CALLS[name](comm=comm)
