"""What a released version offered and stored still works. tests/formats has a folder for each.

`tools/format-samples` writes such a folder, with that version's own answers.
"""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import parareg
from formats import interface
from parareg.results.result import FIELDS
from parareg.results.store import FORMAT_VERSION
from parareg.settings import presets
from parareg.settings.catalogue import flag
from support.commands import command
from support.data import ROOT

SAMPLES = ROOT / "tests/formats"
VERSIONS = sorted(path.name for path in SAMPLES.iterdir() if path.is_dir())
PAIR = ("flat/fixed.nii.gz", "flat/moving.nii.gz")
SAME_MAP = 0.02  # mm: rounding grows over the iterations, but far less than another window does
# A later release need not end at the same map, but at one that is nearer to it than this share of
# its displacement.
LIKE_MAP = 0.2


def listed(version, name):
    return json.loads((SAMPLES / version / f"{name}.json").read_text())


STOPPED = [(v, name) for v in VERSIONS for name in listed(v, "runs") if name.startswith("stopped")]
each_version = pytest.mark.parametrize("version", VERSIONS)


@pytest.fixture
def answers(version, folder):
    """The version's answers, with a copy of its samples as the working directory."""
    shutil.copytree(SAMPLES / version, folder, dirs_exist_ok=True)
    with np.load("answers.npz") as stored:
        return dict(stored)


@pytest.fixture
def upgraded(monkeypatch):
    """Other default options than any release has."""
    later = replace(
        presets.CURRENT, values=presets.CURRENT.values | {"window": 3, "tolerance": 0.2}
    )
    return lambda: monkeypatch.setattr(presets, "CURRENT", later)


def require_as_released(result, version, name, answers):
    """The run keeps its options, does not fold, and ends near the map of its own release."""
    released = listed(version, "runs")[name]["options"]
    kept = {key: value for key, value in released.items() if key[:3] != "no_"}
    if version != "1" and result.summary.get("begun_by") == parareg.__version__:
        # A run that had not begun leaves these to today's preset, as it leaves `auto` the metric.
        kept = {key: kept[key] for key in kept.keys() - {"metric", "window", "cfl", "beta_w"}}
    assert {key: result.summary["options"][key] for key in kept} == kept
    assert result.summary["shortfall"] is None
    inside = result.placed("foreground").field.values > 0
    gap, size = (
        np.linalg.norm(each, axis=0)[inside].mean()
        for each in (result.displacement - answers[name], answers[name])
    )
    assert gap < LIKE_MAP * size
    if version == VERSIONS[-1]:
        np.testing.assert_allclose(result.displacement, answers[name], atol=SAME_MAP)


def test_every_format_version_has_samples():
    assert [str(version) for version in range(1, FORMAT_VERSION + 1)] == VERSIONS


@each_version
def test_flags_members_and_arguments_remain(version):
    released, now = listed(version, "names"), interface.names()
    for name, flags in released["flags"].items():
        assert set(flags) <= set(now["flags"][name])
    for name, arguments in released["members"].items():
        if (current := now["members"][name]) or arguments:
            leading = arguments["positional"]
            assert current["positional"][: len(leading)] == leading, name
            assert set(arguments["keywords"]) <= {*current["positional"], *current["keywords"]}


@each_version
def test_names_import_from_their_released_modules(version):
    for line in listed(version, "names")["imports"]:
        exec(line, found := {})
        for name in found.keys() & set(parareg.__all__):
            assert found[name] is getattr(parareg, name)


def test_files_datasets_and_keys_remain(folder):
    inputs = (str(SAMPLES / "1" / name) for name in (*PAIR, "flat/labels.nii.gz"))
    now = interface.outputs(*inputs, folder / "out")
    for version in VERSIONS:
        lost = {k: set(names) - set(now[k]) for k, names in listed(version, "outputs").items()}
        assert not any(lost.values()), lost


@each_version
@pytest.mark.parametrize("pair", ["flat", "deep"])
def test_a_result_opens_whole(version, answers, pair):
    result, fixed = parareg.load(f"{pair}/result"), f"{pair}/fixed.nii.gz"
    iterations = listed(version, "runs")[f"{pair}/result"]["iterations"]
    assert result.summary["iterations"] == len(result.history) == iterations
    assert all(np.isfinite(result.placed(name).field.values).all() for name in FIELDS)
    np.testing.assert_array_equal(result.displacement, answers[f"{pair}/result"])
    np.testing.assert_allclose(result.warp(f"{pair}/moving.nii.gz"), result.warped, atol=1e-2)
    np.testing.assert_allclose(result.warp(fixed, inverse=True), answers[f"{pair}/back"], atol=1e-2)
    given, carried = answers[f"{pair}/points"]
    np.testing.assert_allclose(result.warp_points(given), carried, atol=1e-5)
    assert result.evaluate(*[f"{pair}/labels.nii.gz"] * 2)["union"]["before"]["dice"] == 1
    result.save("again")
    np.testing.assert_array_equal(parareg.load("again").velocity, result.velocity)


@each_version
def test_a_finished_run_is_not_done_again_and_can_start_another(answers, upgraded):
    upgraded()
    stored = Path("flat/result/result.h5").read_bytes()
    command("register", *PAIR, "-o", "flat/result", "--resume")
    assert Path("flat/result/result.h5").read_bytes() == stored
    started = parareg.register(*PAIR, initial_velocity="flat/result", max_iterations=0)
    inner = (slice(None), slice(4, -4), slice(4, -4))
    np.testing.assert_allclose(started.displacement[inner], answers["flat/result"][inner], atol=0.2)


@pytest.mark.parametrize(("version", "name"), STOPPED)
def test_a_checkpoint_goes_on_to_a_sound_map_whatever_the_defaults(
    version, name, answers, upgraded
):
    run = listed(version, "runs")[name]
    upgraded()
    result = parareg.register(*PAIR, output=name, resume=True, no_export=True, **run["given"])
    assert result.summary["resumed_from_iteration"] == run["stopped_after"]
    told = any("began this run" in each for each in result.summary["warnings"])
    assert told == (version != VERSIONS[-1]) == (result.summary["begun_by"] != parareg.__version__)
    require_as_released(result, version, name, answers)


@each_version
def test_a_half_done_sweep_ends_in_sound_maps_whatever_the_defaults(version, answers, upgraded):
    def statuses():
        command("collect", "study")
        with open("study/results.csv", newline="", encoding="utf-8-sig") as file:
            return [row["status"] for row in csv.DictReader(file)]

    upgraded()
    assert [status == "done" for status in statuses()] == [True, False, False]
    command("sweep", "study.toml", "--index", 1)  # which writes the list of runs anew
    assert "began this sweep" in command("sweep", "study.toml").err or version == VERSIONS[-1]
    assert statuses() == ["done"] * 3
    assert "began this sweep" not in command("sweep", "study.toml").err
    first, *later = (row["version"] for row in parareg.collect("study"))
    assert later == [parareg.__version__] * 2
    assert first != parareg.__version__ or version == VERSIONS[-1]
    for name in (name for name in answers if name.startswith("study/")):
        require_as_released(parareg.load(name), version, name, answers)


@pytest.mark.parametrize("version", VERSIONS[-1:])
def test_a_run_and_a_sweep_of_this_version_outlive_a_change_of_defaults(answers, upgraded):
    whole, rows = parareg.register(*PAIR), []
    with pytest.raises(parareg.StoppedError):
        parareg.register(*PAIR, output="cut", callback=rows.append, stop=lambda: len(rows) > 2)
    shutil.copy("study.toml", "own.toml")
    command("sweep", "own.toml", "--index", 0)
    unchanged = parareg.register(*PAIR, beta_w=1e-3)

    upgraded()
    assert np.abs(parareg.register(*PAIR).displacement - whole.displacement).max() > 5 * SAME_MAP
    resumed = parareg.register(*PAIR, output="cut", resume=True, no_export=True)
    np.testing.assert_allclose(resumed.displacement, whole.displacement, atol=SAME_MAP)
    command("sweep", "own.toml", "--index", 1)
    swept = parareg.load("own/flat_beta_w=0.001")
    np.testing.assert_allclose(swept.displacement, unchanged.displacement, atol=SAME_MAP)


@each_version
@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("lbfgs", "window", 3.0),  # even though it is the default by now
        ("lbfgs", "optimizer", "newton"),
        ("shear", "nu", 2.0),
        ("paper", "preset", "default"),
    ],
)
def test_a_given_option_that_differs_is_refused_by_name(answers, upgraded, name, option, value):
    upgraded()
    stored = Path(f"stopped/{name}/checkpoint.h5").read_bytes()
    words = ["register", *PAIR, "-o", f"stopped/{name}", "--resume", flag(option), value]
    (error,) = command(*words, expect=2).errors
    assert f"{flag(option)} was " in error
    assert f"is now {value}" in error
    assert Path(f"stopped/{name}/checkpoint.h5").read_bytes() == stored


@each_version
def test_an_option_is_judged_beside_the_stored_ones_that_it_needs(version, answers):
    command("register", *PAIR, "-o", "stopped/shear", "--resume", "--nu", 3, "--no-export")
    require_as_released(parareg.load("stopped/shear"), version, "stopped/shear", answers)
    (error,) = command("register", *PAIR, "-o", "fresh", "--resume", "--nu", 3, expect=2).errors
    assert "--nu has no effect" in error
