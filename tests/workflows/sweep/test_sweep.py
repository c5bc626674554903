import csv
from pathlib import Path

import pytest
from PIL import Image

import parareg
from parareg.workflows.sweep.study import Study
from support.commands import command, launch
from support.data import ROOT
from support.images import once, save_pair

pytestmark = pytest.mark.usefixtures("folder")
STUDY = """\
[[pairs]]
name = "=gone()"
fixed = "fixed.nii.gz"
moving = "gone.nii.gz"

[[pairs]]
name = '$\\ball$'
fixed = "fixed.nii.gz"
moving = "moving.nii.gz"
fixed_labels = "fixed_labels.nii.gz"
moving_labels = "moving_labels.nii.gz"

[options]
align = "none"
levels = 1
max-iterations = 3
no_export = true
beta_w = [1e-1, 1e-3]
"""


def write_study(text=STUDY, encoding="utf-8"):
    once(lambda: Path("lab").mkdir(exist_ok=True) or Path("lab/s.toml").write_text(text, encoding))
    save_pair(2, Path("lab"))
    return "lab/s.toml"


def collected():
    command("collect", "lab/s")
    with open("lab/s/results.csv", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.mpi
def test_a_sweep_goes_on_past_a_failure_and_collect_tells_each_runs_state():
    study = write_study()
    assert command("sweep", study, "--count").out == "4\n"
    command("sweep", study, "--index", 2)
    assert [row["status"] for row in collected()] == ["missing", "missing", "done", "missing"]
    (result,) = Path("lab/s").glob("*/result.h5")
    written = result.stat().st_mtime_ns
    assert len(command("sweep", study, expect=2).errors) == 2
    assert result.stat().st_mtime_ns == written
    failed, _, stiff, soft = rows = collected()
    assert [row["status"] for row in rows] == ["failed", "failed", "done", "done"]
    assert failed["pair"] == "'=gone()"
    assert "gone.nii.gz does not exist" in failed["message"]
    assert (stiff["beta_w"], soft["beta_w"]) == ("0.1", "0.001")
    assert float(soft["det_f_min"]) < float(stiff["det_f_min"]) < 1
    assert float(soft["dice"]) > float(soft["dice_before"])
    assert Image.open("lab/s/results.png").width > 500


def test_a_stopped_run_is_resumed():
    study = write_study()
    launch(2, "sweep", study, "--index", 3, fault="USR1@iteration:2", expect=75)
    assert collected()[3]["status"] == "unfinished"
    command("sweep", study, "--index", 3)
    (result,) = Path("lab/s").glob("*/result.h5")
    assert parareg.load(result).summary["resumed_from_iteration"] == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_gives_the_same_runs(encoding):
    clean = Study.read(Path(write_study()))
    assert Study.read(Path(write_study(STUDY.replace("\n", "\r\n"), encoding))) == clean


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("beta_w", "betaw", "did you mean beta_w?"),
        ("moving_labels =", "moving_label =", "did you mean moving_labels?"),
        ("[options]", "[option]", "did you mean options?"),
        ("[options]", "", "move it under [options]"),
        ("1e-3]", "-1]", "beta_w must be a number"),
        ("1e-3]", "0.1]", "comes twice"),
        ("levels = 1", "incompressible = true", "give only one"),
        ("levels = 1", "levels = ", "line 15"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(right, wrong, cause):
    (error,) = command("sweep", write_study(STUDY.replace(right, wrong)), expect=2).errors
    assert cause in error
    assert not Path("lab/s").exists()


def test_the_papers_grid_is_a_valid_sweep():
    runs = Study.read(ROOT / "jobs/paper-grid.toml").runs
    assert len({(run.options["beta_v"], run.options["beta_w"]) for run in runs}) == len(runs) > 9
