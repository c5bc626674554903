import numpy as np
import pytest
from PIL import Image

import parareg
from parareg.analysis.report import facts_of
from parareg.analysis.views import growth_of
from parareg.results.reporting import views_of
from support.commands import command
from support.images import LPS, save
from support.poses import SIDE, doubted, drawn, linear_stage, random_pose

pytestmark = pytest.mark.usefixtures("folder")


def test_another_body_is_doubted_and_matches_less():
    pose, side = random_pose(2, 1)
    speckles = np.random.default_rng(0).random((side // 2,) * 2).repeat(2, 0).repeat(2, 1)
    right, wrong = (linear_stage(drawn(2), other) for other in (drawn(2, pose, side), speckles))
    assert doubted(wrong, "match poorly")
    assert wrong.summary["match"]["after"] < right.summary["match"]["after"] / 2


def test_the_match_before_does_not_depend_on_the_options():
    images = drawn(2), np.roll(drawn(2), 2, 0)
    options = {}, {"align": "rigid", "metric": "mi"}, {"flow": "stationary", "preset": "fast"}
    assert len({linear_stage(*images, **each).summary["match"]["before"] for each in options}) == 1


def test_a_small_overlap_is_doubted():
    far = LPS.copy()
    far[0, 3] = -0.65 * SIDE[2]
    paths = save("a.nii", drawn(2)), save("b.nii", drawn(2), far)
    assert doubted(parareg.register(*paths, align="none", max_iterations=0), "overlap is small")


def test_a_wrong_voxel_size_is_doubted_and_a_wrong_unit_refused():
    sizes = (save(f"{n}.nii", drawn(2), LPS @ np.diag([n, n, 1, 1])) for n in (1, 3, 10))
    right, thrice, tenfold = sizes
    assert doubted(linear_stage(right, thrice), "3 x 3 mm in 3.nii (from its header)")
    error = command("register", right, tenfold, "-o", "out", expect=2).errors[0]
    assert "1 x 1 mm in 1.nii (from its header) and 10 x 10 mm in 10.nii" in error
    assert "--align" not in error


def test_doubts_are_printed_and_outlast_a_checkpoint():
    paths = save("a.nii", drawn(2)), save("b.nii", drawn(2)[::-1].copy())
    options = {"levels": 1, "max_iterations": 2, "resolution": 0.3, "no_export": True}
    with pytest.raises(parareg.StoppedError):
        parareg.register(*paths, output="out", stop=lambda: True, **options)
    ended = command("register", *paths, "-o", "out", "--resume", "--no-export", expect=0)
    assert "doubt: A mirror image" in ended.err
    assert "Match: " in ended.out
    assert doubted(parareg.load("out"), "--mirror")


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_reports_title_and_volume_panel_agree(mirrored):
    pose, side = random_pose(2, 2, 2**0.5, mirrored=mirrored)
    result = linear_stage(drawn(2), drawn(2, pose, side), mirror=mirrored)
    (view,) = views_of(result.pair_map, result.pair.fixed, result.pair.moving)
    np.testing.assert_allclose(view.volume_change, 2, rtol=0.02)
    growth = growth_of(*(result.placed(name).field for name in ("jacobian", "foreground")))
    figures, words = facts_of(result.summary, growth, "area")
    assert float(figures.split()[1]) == pytest.approx(2, rel=0.02)
    assert "moving image's anatomy is larger" in words
    result.report("report.png")
    red, _, blue = np.moveaxis(np.asarray(Image.open("report.png"), int), -1, 0)
    assert np.sum(red > blue + 50) > 10 * np.sum(blue > red + 50)


def test_the_confidence_falls_with_noise_and_is_below_a_half_exactly_with_a_doubt():
    moving, noise = np.roll(drawn(2), 3, 0), np.random.default_rng(0).normal(size=(SIDE[2],) * 2)
    found = [linear_stage(drawn(2), moving + each * noise).summary for each in (0, 0.15, 30)]
    confidences = [summary["confidence"] for summary in found]
    assert 1 >= confidences[0] > confidences[1] > 0.5 > confidences[2] >= 0
    assert [bool(summary["doubts"]) for summary in found] == [False, False, True]
