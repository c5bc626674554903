"""A sweep's run is done only while its files and options are those that the sweep's file gives."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import parareg
from parareg.workflows.sweep.study import Study
from parareg.workflows.sweep.table import rows_of
from support.commands import command
from support.images import once, save, save_pair, small_pair

STUDY = """\
[[pairs]]
name = "a"
fixed = "fixed.nii.gz"
moving = "moving.nii.gz"
fixed_mask = "mask.nii"
fixed_labels = "fixed_labels.nii.gz"
moving_labels = "moving_labels.nii.gz"

[options]
align = "none"
levels = 1
max_iterations = 2
no_export = true
stiffness = 2
"""


@pytest.fixture(autouse=True)
def _swept(folder):
    save_pair(2)
    moving = small_pair(2)[1]
    save("mask.nii", np.ones(moving.shape, "u1"))
    save("other.nii.gz", np.roll(moving, 1, 0))
    edit()
    parareg.sweep("s.toml")


def edit(old="", new=""):
    once(lambda: Path("s.toml").write_text(STUDY.replace(old, new)))


def state():
    (row,) = once(lambda: rows_of(Study.at(Path("s.toml"))))
    return row["status"], row["message"]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("stiffness = 2", "stiffness = 3", "--stiffness was 2.0 and is now 3.0"),
        ("stiffness = 2", "", "--stiffness was given and is now left out"),
        ("iterations = 2", "iterations = 3", "--max-iterations was 2 and is now 3"),
        ('fixed_mask = "mask.nii"', "", "--fixed-mask was given and is now left out"),
        ("fixed_mask", 'moving_mask = "mask.nii"\nfixed_mask', "the moving mask differs"),
        ('"moving.nii.gz', '"other.nii.gz', "the moving image differs"),
    ],
)
def test_an_edit_outdates_a_run_until_it_is_undone_or_the_run_is_redone(old, new, said):
    stored = Path("s/a/result.h5").read_bytes()
    edit(old, new)
    assert state() == ("outdated", said)
    assert said in command("sweep", "s.toml", expect=2).err
    assert state() == ("outdated", said)
    edit()
    assert state() == ("done", None)
    assert "already finished" in command("sweep", "s.toml", "--overwrite").out
    assert Path("s/a/result.h5").read_bytes() == stored
    edit(old, new)
    (row,) = parareg.sweep("s.toml", overwrite=True)
    assert row["status"] == "done"
    edit()
    assert state()[0] == "outdated"


def test_files_count_by_their_content_and_not_by_their_names_or_times():
    shutil.copy("moving.nii.gz", "copy.nii.gz")
    edit('"moving.nii.gz', '"copy.nii.gz')
    assert state() == ("done", None)
    edit()
    times = os.stat("moving.nii.gz")
    shutil.copy("other.nii.gz", "moving.nii.gz")
    os.utime("moving.nii.gz", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert state() == ("outdated", "the moving image differs")


def test_unchanged_files_are_not_read_to_collect(monkeypatch):
    monkeypatch.setattr("parareg.io.images.Image.frames", None)
    assert state() == ("done", None)


def test_other_labels_are_evaluated_again_without_a_new_registration():
    edit('moving_labels = "moving', 'moving_labels = "fixed')
    assert state() == ("unfinished", "its labels have not been evaluated")
    assert "already finished" in command("sweep", "s.toml").out
    assert parareg.collect("s")[0]["dice_before"] == 1


def test_a_rerun_that_cannot_find_an_image_does_not_mark_the_result_as_failed():
    os.rename("moving.nii.gz", "away.nii.gz")
    command("sweep", "s.toml", expect=2)
    assert state() == ("done", None)


def test_an_option_that_was_removed_is_seen_in_an_earlier_releases_sweep():
    for name, keys in (
        ("s/a/summary.json", "given files"),
        ("s/sweep.json", "begun_by given_before"),
    ):
        stored = json.loads(Path(name).read_text())
        Path(name).write_text(json.dumps({k: stored[k] for k in stored if k not in keys.split()}))
    os.remove("s/a/.stamps.json")
    assert state() == ("done", None)
    edit("stiffness = 2", "")
    for _ in range(2):  # The first rerun writes the list of runs anew.
        assert "--stiffness was given" in command("sweep", "s.toml", expect=2).err


def test_collect_keeps_a_table_that_it_did_not_write():
    Path("s/results.csv").write_text("subject,score\n")
    assert "collect did not write it" in command("collect", "s", expect=2).err
    assert Path("s/results.csv").read_text() == "subject,score\n"
