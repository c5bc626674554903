import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

import parareg
from parareg.analysis.points import transform
from parareg.linear.downsampled import Downsampled, DownsampledPair
from parareg.linear.fit import _updated
from parareg.linear.matching import evidence_after_matching
from parareg.linear.motions import exponential, generators
from parareg.linear.search import Search
from parareg.linear.shifts import Shifts
from parareg.linear.similarity import Similarity
from parareg.spectral.ranks import SELF
from support.poses import SIDE, doubted, drawn, gap, linear_stage, random_pose

both = pytest.mark.parametrize("ndim", [2, 3])


def similarity_of(*images):
    matrix = np.eye(images[0].ndim + 1)
    return Similarity(
        [DownsampledPair(*(Downsampled(matrix, v, np.ones_like(v), False) for v in images))]
    )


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
    found = Search(similarity_of(fixed, fixed + noise), "affine", SELF).run(mirror=True)
    assert gap(found.affine, np.eye(ndim + 1)) < 0.3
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


@both
@pytest.mark.parametrize("model", ["rigid", "affine"])
def test_the_slopes_are_those_of_the_correlation(ndim, model, monkeypatch):
    # The slopes hold the weights still, so no weight may vary here.
    monkeypatch.setattr("parareg.settings.tuning.linear.RIM_CELLS", 1000)
    rotation = random_pose(ndim, 3)[0]
    similarity = similarity_of(drawn(ndim), drawn(ndim, rotation))
    basis, frame = generators(ndim, model), similarity.frame

    def moved(affines, motions):
        return affines @ frame @ exponential(motions) @ np.linalg.inv(frame)

    start = moved(similarity.directed(rotation), 0.03 * generators(ndim, "rigid").sum(axis=0))
    ahead, behind = (similarity.agreement(moved(start, h * basis), 2) for h in (2e-3, -2e-3))
    expected = (ahead.correlation - behind.correlation) / 4e-3
    found = similarity.agreement(start[None], 2, basis).slopes[0]
    np.testing.assert_allclose(found, expected, atol=0.03 * np.abs(expected).max())


@both
def test_the_evidence_falls_when_a_transform_hides_a_part(ndim):
    image = gaussian_filter(np.random.default_rng(0).normal(size=(SIDE[ndim],) * ndim), 2).astype(
        "f"
    )
    half = image[: len(image) // 2]
    cut = Downsampled(np.eye(ndim + 1), half, np.ones_like(half), True)
    whole = similarity_of(image, image)
    part = Similarity([DownsampledPair(cut, whole.whole)])
    part._cells = whole._cells
    full, partial = (each.agreement(np.eye(ndim + 1)[None], 2) for each in (whole, part))
    assert full.correlation[0] == pytest.approx(1, abs=1e-4)
    assert partial.correlation[0] > 0.9
    assert partial.evidence[0] / full.evidence[0] == pytest.approx(0.5**0.5, abs=0.08)


@both
def test_all_shifts_at_once_find_a_known_one(ndim):
    shift = np.array([7, -5, 3][:ndim])
    image = np.pad(drawn(ndim), 8)
    similarity = similarity_of(image, np.roll(image, shift, range(ndim)))
    row = Shifts(similarity, 2, 1.0).best(np.eye(ndim)[None], 1)[0, 0]
    found = similarity.directed(row[:-1].reshape(ndim + 1, -1))
    np.testing.assert_allclose(found[:-1, -1], shift, atol=similarity.cell(2) * 0.6)


@both
def test_a_coarse_deformation_raises_the_evidence_in_detail_that_it_never_saw(ndim):
    image = drawn(ndim)
    bent = map_coordinates(
        image, np.indices(image.shape) + 2 * np.sin(np.indices(image.shape) / 9)[::-1]
    )
    similarity, unmoved = similarity_of(image, bent), np.eye(ndim + 1)
    before = similarity.agreement(unmoved[None], 3).evidence[0]
    assert evidence_after_matching(similarity, unmoved[None], SELF)[0] > 1.5 * before


def test_the_fits_curvature_stays_positive_on_a_plateau():
    hessians, step = np.array([[[2.0, 1], [1, 3]]]), np.array([[0.3, 0.1]])
    for _ in range(50):
        hessians = _updated(hessians, step, 0 * step)
    assert np.linalg.eigvalsh(hessians).min() > 0
