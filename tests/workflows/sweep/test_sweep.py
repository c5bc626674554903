import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import parareg
from parareg.settings.catalogue import INPUTS, RULES
from parareg.settings.presets import CURRENT
from parareg.workflows.sweep.collecting import collect
from parareg.workflows.sweep.running import sweep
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
GOOD = STUDY[STUDY.index("[[pairs]]", 1) :]


def write_study(text=STUDY, encoding="utf-8"):
    once(lambda: Path("lab").mkdir(exist_ok=True) or Path("lab/s.toml").write_text(text, encoding))
    save_pair(2, Path("lab"))
    return "lab/s.toml"


def collected(*flags):
    command("collect", "lab/s", *flags)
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
    scores = json.loads(Path("lab/s", soft["run"], "evaluation.json").read_text())
    assert float(soft["mean_label_dice"]) > scores["mean_label_dice"]["before"] + 0.1
    union = [scores["union"][when]["dice"] for when in ("before", "after")]
    assert [float(soft["dice_before"]), float(soft["dice"])] == union
    assert Image.open("lab/s/results.png").width > 500


def test_a_stopped_run_is_resumed():
    study = write_study()
    launch(2, "sweep", study, "--index", 3, fault="USR1@iteration:2", expect=75)
    assert collected()[3]["status"] == "unfinished"
    command("sweep", study, "--index", 3)
    (result,) = Path("lab/s").glob("*/result.h5")
    assert parareg.load(result).summary["resumed_from_iteration"] == 2


def test_a_signal_to_one_rank_checkpoints_every_group_and_nothing_finished_is_redone():
    study = write_study(GOOD.replace("= 3", "= 12\ntolerance = 0").replace("1e-3]", "1e-2, 1e-3]"))
    sweep(study, index=0)
    (first,) = Path("lab/s").glob("*/result.h5")
    written = first.stat().st_mtime_ns
    flags = ("sweep", study, "--ranks-per-pair", 1)
    stopped = launch(2, *flags, fault="USR1@iteration:2", expect=75)
    assert "3 runs, on 2 groups of 1 rank" in stopped.out
    states = [row["status"] for row in collected()]
    assert states[:2] == ["done", "unfinished"]
    ended = []
    rows = sweep(study, callback=ended.append)
    assert rows == ended == collect(study)
    assert [row["status"] for row in rows] == ["done"] * 3
    assert first.stat().st_mtime_ns == written
    assert [path.name for path in Path("lab/s").glob(".*")] == []


@pytest.mark.mpi
def test_groups_give_the_result_of_a_single_run(comm):
    study = write_study(GOOD.replace("1e-3]", "1e-2, 1e-3]"))
    out = command("sweep", study, "--part", "0/2", "--ranks-per-pair", 1).out
    assert "[2 of 2] run" in out
    rows = collect(study)
    assert [row.get("ranks") for row in rows] == [1, None, 1]
    options = Study.read(Path(study)).runs[2].options
    alone = parareg.register("lab/fixed.nii.gz", "lab/moving.nii.gz", **options)
    grouped = parareg.load(f"lab/s/{rows[2]['run']}")
    np.testing.assert_allclose(grouped.displacement, alone.displacement, atol=1e-3)


def test_collect_sorts_by_match_and_lists_doubts():
    study = write_study(GOOD.replace("1e-3]", "1e-2, 1e-3]").replace("= 3", "= 0"))
    news = [{"match": {"before": 0.1, "after": after}, "doubts": doubts}
            for after, doubts in [(0.9, []), (0.2, ["=poor", "far"])]]  # fmt: skip
    news[0]["confidence"] = 0.75
    for row, keys in zip(sweep(study), [*news, {}], strict=True):
        path = Path("lab/s", row["run"], "summary.json")
        summary = json.loads(path.read_text())
        older = {key: summary[key] for key in summary.keys() - {"match", "doubts", "confidence"}}
        path.write_text(json.dumps(older | keys))
    table = [(r["index"], r["match"], r["doubts"]) for r in collected("--sort", "match")]
    assert table == [("2", "", ""), ("1", "0.2", "'=poor | far"), ("0", "0.9", "")]
    assert [row["confidence"] for row in collected()] == ["0.75", "", ""]
    assert "did you mean dice?" in command("collect", study, "--sort", "dise", expect=2).err


def test_accented_names_work_under_an_ascii_locale():
    text = GOOD.replace("$\\ball$", "Zoë").replace('"moving.nii', '"é.nii').replace("= 3", "= 0")
    study = write_study(text)
    Path("lab/moving.nii.gz").rename("lab/é.nii.gz")
    Path("lab").rename("labö")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    script = "import sys, parareg.cli.main as m; sys.exit(m.main(['sweep', sys.argv[1]]) or "
    script += "m.main(['collect', sys.argv[1]]))"
    words = [sys.executable, "-c", script, study.replace("lab", "labö")]
    done = subprocess.run(words, env=ascii_only, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Runs: 2 done" in done.stdout
    assert "Zoë" in Path("labö/s/results.csv").read_text("utf-8")
    assert [row["status"] for row in collect("labö/s")] == ["done", "done"]


def test_every_option_is_a_key_and_paths_are_relative_to_the_file():
    samples = ["a.csv", 2, 0.5, True, [0.5, 2], [["a.nii", "b.nii"]], "warped"]
    for name, rule in RULES.items():
        words = rule.expected.removeprefix("one of ").split(", ")[:1]
        value = next(each for each in [*samples, *words] if rule.read(each) is not None)
        partner = {"nu": 'regularizer = "shear"'}.get(name, "")
        if name.endswith("_points"):
            partner = f"{'moving' if 'fixed' in name else 'fixed'}_points = 'b.csv'"
        Path("s.toml").write_text(
            f"pairs = [{{ fixed = 'f', moving = 'm' }}]\n"
            f"[options]\n{name} = {json.dumps(value)}\n{partner}"
        )
        (run,) = Study.read(Path("s.toml")).runs
        assert name in run.request(CURRENT).given
        assert name not in INPUTS or str(Path().absolute()) in str(run.options[name])


@pytest.mark.parametrize(
    "flags", ["--part=4/4", "--part=4/9", "--part=x", "--index=4", "--ranks-per-pair=2"]
)
def test_a_wrong_share_of_the_work_is_refused(flags):
    (error,) = command("sweep", write_study(), flags, expect=2).errors
    assert f"{flags.split('=')[0]} must be" in error
    assert not Path("lab/s").exists()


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
