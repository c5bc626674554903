"""Figures on the public data. tools/reproduce and tools/benchmark give the whole tables."""

import numpy as np
import pytest

import parareg
from benchmarks.scores import score
from reproduction import reference
from support.data import brains, grey_matter_dice
from support.images import voxels

pytestmark = pytest.mark.usefixtures("data", "folder")


@pytest.mark.parametrize("row", [0, 4, 7])
def test_a_cheap_reference_row_of_the_hands(row):
    cells = reference.on_hands(reference.HANDS[row])
    assert cells[-1] == "yes", cells


@pytest.mark.parametrize("row", [0, 1], ids=["past-a-saddle", "direct"])
def test_a_reference_row_of_the_brain_slices(row):
    cells = reference.on_slices(reference.SLICES[row])
    assert cells[-1] == "yes", cells


@pytest.mark.parametrize(
    ("options", "least_dice", "allowed"),
    [
        ({}, 0.805, (0, np.inf)),
        ({"jacobian_bounds": (0.5, 2)}, 0.78, (0.5, 2)),
        ({"jacobian_bounds": (0.9, 1.1)}, 0.70, (0.9, 1.1)),
    ],
)
def test_a_slice_under_an_independent_score(data, folder, options, least_dice, allowed):
    fixed, moving, *labels = brains(data, "nirep2d")
    result = parareg.register(fixed, moving, output="out", align="none", no_report=True, **options)
    scores = score(folder / "out/displacement.nii.gz", fixed, moving)
    assert scores.union >= least_dice
    assert allowed[0] < scores.least_j < scores.greatest_j < allowed[1]
    assert grey_matter_dice(result, *labels) == pytest.approx(scores.union, abs=1e-4)


def test_mutual_information_matches_an_inverted_slice(data):
    fixed, moving, *labels = map(voxels, brains(data, "nirep2d"))
    inverted = np.where(moving > 0, moving.max() - moving, 0)
    result = parareg.register(fixed, inverted, metric="mi", align="none")
    assert grey_matter_dice(result, *labels) > 0.75
