"""What a released version stored still opens. tests/formats has a folder for each version."""

import csv
import shutil

import numpy as np
import pytest

import parareg
from parareg.results.store import FORMAT_VERSION
from support.commands import command
from support.data import ROOT

SETTINGS = {"preset": "paper", "optimizer": "lbfgs", "max_iterations": 4, "no_export": True}


@pytest.fixture(autouse=True, params=range(1, FORMAT_VERSION + 1))
def stored(request, folder):
    shutil.copytree(ROOT / f"tests/formats/{request.param}", folder, dirs_exist_ok=True)


def test_a_result_opens_whole():
    result = parareg.load("finished")
    assert (result.summary["iterations"], len(result.history)) == (4, 4)
    assert result.deformation_gradient.shape == (2, *result.velocity.shape) == (2, 2, 12, 14)
    np.testing.assert_allclose(result.warp("moving.npy"), result.warped, atol=1e-6)
    there = result.warp_points([[6, 7]], inverse=True)
    np.testing.assert_allclose(there - [6, 7], [result.displacement[:, 6, 7]], atol=1e-6)
    np.testing.assert_allclose(result.warp_points(there), [[6, 7]], atol=0.05)


def test_a_checkpoint_resumes_to_the_stored_result():
    result = parareg.register("fixed.npy", "moving.npy", output="stopped", resume=True, **SETTINGS)
    assert result.summary["resumed_from_iteration"] == 2
    np.testing.assert_allclose(
        result.displacement, parareg.load("finished").displacement, atol=0.02
    )


def test_a_sweeps_folder_is_collected():
    command("collect", ".")
    with open("results.csv", newline="") as file:
        assert [row["status"] for row in csv.DictReader(file)] == ["done", "unfinished"]
