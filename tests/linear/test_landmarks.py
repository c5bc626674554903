import numpy as np
import pytest

import parareg
from parareg.analysis.points import transform
from support.poses import SIDE, doubted, drawn, gap, linear_stage, random_pose

both = pytest.mark.parametrize("ndim", [2, 3])


def guided(ndim, seed=1, count=9, **kind):
    """A body so symmetric that only its landmarks tell the pose."""
    pose, side = random_pose(ndim, seed, **kind)
    rng = np.random.default_rng(seed)
    points = rng.uniform(0.25, 0.75, (ndim, count)) * SIDE[ndim]
    partners = transform(pose, points) + rng.normal(0, 0.5, points.shape)
    images = drawn(ndim, symmetric=True), drawn(ndim, pose, side, symmetric=True)
    return pose, images, {"fixed_points": points.T, "moving_points": partners.T}


@both
@pytest.mark.parametrize(("seed", "count"), [(1, 4), (2, 9), (3, 60)])
def test_landmarks_settle_a_pose_that_the_images_leave_open(ndim, seed, count):
    pose, images, points = guided(ndim, seed, count)
    result = linear_stage(*images, **points)
    assert gap(result.linear, pose) < 0.3
    assert result.summary["warnings"] == result.summary["doubts"] == []


@both
@pytest.mark.parametrize("count", [6, 20])
def test_a_contradicting_pair_is_named_and_left_out(ndim, count):
    pose, images, points = guided(ndim, count=count)
    points["moving_points"][2, 0] += SIDE[ndim] / 4
    with pytest.warns(parareg.errors.PararegWarning, match=r"pair 3 \(counted from 1\)"):
        assert gap(linear_stage(*images, **points).linear, pose) < 0.3


def test_mirrored_landmarks_reflect_only_if_asked():
    pose, images, points = guided(2, mirrored=True)
    unasked = linear_stage(*images, **points)
    assert np.linalg.det(unasked.linear) > 0
    assert doubted(unasked, "--mirror")
    assert gap(linear_stage(*images, **points, mirror=True).linear, pose) < 0.3


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda points: None, "give --moving-points too"),
        (lambda points: points[:-1], "has 9 points but the array of moving points has 8"),
        (lambda points: points[:2], "too few points"),
        (lambda points: points + 900 * np.eye(9)[4][:, None], "point 5 .* far outside"),
        (lambda points: 0 * points + 20, "all lie at one place"),
    ],
)
def test_bad_landmarks_are_refused_by_name(spoil, message):
    _, images, points = guided(2)
    with pytest.raises(parareg.InputError, match=message):
        linear_stage(*images, **points | {"moving_points": spoil(points["moving_points"])})


def test_other_landmarks_are_another_run(folder):
    _, images, points = guided(2)
    linear_stage(*images, **points, output="out", no_export=True)
    points["moving_points"] += 0.5
    with pytest.raises(parareg.InputError, match="landmarks differs"):
        linear_stage(*images, **points, output="out", resume=True)
