"""Between TIFFs with voxel sizes, users' points and transforms still count pixels."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import parareg
from support.commands import command
from support.images import small_pair

AS_GIVEN = {"align": "none", "linear_only": True, "no_report": True, "transform_convention": "lps"}


@pytest.fixture(autouse=True)
def runs(folder):
    """a, b and c have pixels of 0.5, 1 and 2 microns. A run halves the pixels, and adds 3 to x."""
    for name, size in zip("abc", (0.5, 1, 2), strict=True):
        notes = {"resolution": (1 / size, 1 / size), "metadata": {"unit": "um"}}
        tifffile.imwrite(f"{name}.tif", small_pair(2)[0] + np.float32(size), imagej=True, **notes)
    np.savetxt("half.txt", [[0.5, 0, 3], [0, 0.5, 0]])
    for f, m in ("ab", "bc"):
        parareg.register(
            f"{f}.tif", f"{m}.tif", output=f + m, initial_transform="half.txt", **AS_GIVEN
        )


def test_a_start_a_chain_and_the_landmark_error_count_pixels():
    for steps, moving in ((["ab", "bc"], None), (["ab", "half.txt"], "c.tif")):
        both = parareg.compose(steps, moving=moving, transform_convention="lps")
        np.testing.assert_allclose(both.warp_points([20, 16], inverse=True), [9.5, 4], atol=1e-4)
        np.testing.assert_allclose(both.jacobian, 1, atol=1e-4)  # of true areas
    errors = both.evaluate(fixed_points=[[20, 16]], moving_points=[[9.5, 7]])["landmarks"]
    assert (errors["unit"], errors["after"]["mean"]) == ("pixels", pytest.approx(3, abs=1e-4))


def test_imagejs_table_is_in_pixels_or_on_request_in_microns():
    Path("a.csv").write_text(" ,X,Y\n1,10,8\n")
    for flags, expected in (([], [8, 4]), (["--calibrated"], [13, 8])):
        ended = command("apply", "ab", "a.csv", "-o", "b.csv", "--inverse", *flags)
        assert ("--calibrated" in ended.err) == (not flags)
        found = np.loadtxt("b.csv", delimiter=",", skiprows=1, usecols=(1, 2))
        np.testing.assert_allclose(found, expected, atol=1e-4)
