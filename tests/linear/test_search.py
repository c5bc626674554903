import numpy as np
import pytest

import parareg
from parareg.analysis.points import transform
from parareg.linear import _tiles
from parareg.linear.fits import Fits
from parareg.linear.miniature import Miniature
from parareg.linear.search import Search
from parareg.spectral.ranks import SELF
from support.poses import SIDE, doubted, drawn, gap, linear_stage, random_pose

both = pytest.mark.parametrize("ndim", [2, 3])


@both
@pytest.mark.parametrize(("seed", "scale"), [(1, 1), (2, 1), (3, 0.55), (4, 1.9)])
def test_any_turn_and_scale_is_found(ndim, seed, scale):
    pose, side = random_pose(ndim, seed, scale)
    result = linear_stage(drawn(ndim), drawn(ndim, pose, side))
    assert gap(result.linear, pose) < 0.5
    assert result.summary["doubts"] == []
    assert result.summary["match"]["after"] > max(result.summary["match"]["before"] + 0.2, 0.7)


@both
def test_a_turn_is_found_across_contrasts(ndim):
    pose, side = random_pose(ndim, 5)
    moving = drawn(ndim, pose, side)
    result = linear_stage(drawn(ndim), np.where(moving > 0.2, 1.2 - moving, 4 * moving))
    assert gap(result.linear, pose) < 2  # the new contrast moves the outline too
    assert result.summary["doubts"] == []


@both
@pytest.mark.parametrize("part_is_fixed", [False, True])
def test_a_turned_part_is_found_in_the_whole(ndim, part_is_fixed):
    pose = random_pose(ndim, 6 + part_is_fixed)[0]
    pose[:-1, -1] -= SIDE[ndim] * np.array([0.42, 0.15, 0.3][:ndim])
    images = drawn(ndim), drawn(ndim, pose, SIDE[ndim] // 2)
    found = linear_stage(*images[:: -1 if part_is_fixed else 1]).linear
    corners = SIDE[ndim] * (0.1 + 0.3 * np.indices((2,) * ndim))
    to_whole = found if part_is_fixed else np.linalg.inv(found)
    np.testing.assert_allclose(transform(pose @ to_whole, corners), corners, atol=1)


@both
def test_an_aligned_symmetric_body_stays_and_is_spared_the_search(ndim):
    fixed = drawn(ndim, symmetric=True)
    noise = np.random.default_rng(0).normal(0, 0.02, fixed.shape).astype("f")
    images = (
        Miniature(np.eye(ndim + 1), v, np.ones_like(v), False) for v in (fixed, fixed + noise)
    )
    found = Search(Fits(*images), "affine", SELF).run(mirror=True)
    assert gap(found.best.pose, np.eye(ndim + 1)) < 0.3
    assert found.rounds == 0


def test_a_turned_symmetric_body_has_a_second_start():
    pose, side = random_pose(2, 1)
    pose[:2, :2], pose[:2, 2] = [[0, -1], [1, 0]], (side, 0)
    result = linear_stage(drawn(2, symmetric=True), drawn(2, pose, side, symmetric=True))
    assert doubted(result, "second start, turned by 180")


@both
def test_a_mirror_image_is_doubted_and_taken_only_if_asked(ndim):
    pose, side = random_pose(ndim, 8, mirrored=True)
    images = drawn(ndim), drawn(ndim, pose, side)
    unasked, asked = linear_stage(*images), linear_stage(*images, mirror=True)
    assert np.linalg.det(unasked.linear) > 0
    assert doubted(unasked, "--mirror")
    assert gap(asked.linear, pose) < 0.5
    assert asked.summary["doubts"] == []


@pytest.mark.parametrize("flow", ["staged", "stationary"])
def test_folds_and_bounds_leave_the_reflection_out(flow):
    pose, side = random_pose(2, 9, mirrored=True)
    options = {"jacobian_bounds": (0.7, 1.4), "levels": 1, "max_iterations": 2, "flow": flow}
    result = parareg.register(drawn(2), drawn(2, pose, side), mirror=True, **options)
    summary = result.summary
    assert summary["jacobian"]["max"] < 0
    assert (summary["jacobian"]["folds"], summary["shortfall"]) == (0, None)
    assert 0.7 < summary["deformable_jacobian"]["min"] < summary["deformable_jacobian"]["max"] < 1.4
    assert summary["match"]["after"] > 0.8


def test_the_stationary_flow_takes_the_searchs_start_when_its_own_is_wrong():
    pose = np.array([[-1, 0, SIDE[2]], [0, -1, SIDE[2]], [0, 0, 1.0]])
    assert gap(linear_stage(drawn(2), drawn(2, pose), flow="stationary").linear, pose) < 0.5


@pytest.mark.mpi
@both
def test_the_ranks_do_not_change_the_answer(ndim):
    pose, side = random_pose(ndim, 10)
    images = drawn(ndim), drawn(ndim, pose, side)
    together, alone = linear_stage(*images), linear_stage(*images, comm=SELF)
    np.testing.assert_array_equal(together.linear, alone.linear)
    assert together.summary["match"] == alone.summary["match"]


def test_the_tiles_gradient_is_that_of_their_score():
    rng = np.random.default_rng(0)
    image = np.stack([drawn(3), np.ones((SIDE[3],) * 3, "f")], -1)
    centres = np.c_[rng.uniform(-8, 8, (20, 3)), np.ones(20)].astype("f")
    offsets = (np.indices((4, 4, 4)).reshape(3, -1).T - 1.5).astype("f", order="C")
    tiles = np.stack([rng.normal(size=(20, 3)) @ offsets.T, np.ones((20, 64))], -1).astype("f")
    pose = np.c_[np.eye(3), [20, 20, 20]] + rng.normal(0, 0.1, (3, 4))

    def scored(pose):
        found = np.zeros((1, 3)), np.zeros((1, 3, 4)), np.zeros((1, 3, 4, 3, 4))
        _tiles.correlate(centres, offsets, tiles, image, pose[None], 1e-9, *found)
        return found[0][0, :2].sum(), found[1][0]

    changes = 1e-3 * np.eye(12).reshape(12, 3, 4)
    slopes = [(scored(pose + each)[0] - scored(pose - each)[0]) / 2e-3 for each in changes]
    np.testing.assert_allclose(scored(pose)[1].ravel(), slopes, atol=0.02 * np.abs(slopes).max())
