"""What each model, optimiser and promise does to a whole registration."""

from itertools import pairwise

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import parareg
from parareg.workflows.demos import blobs, sliding_rectangles
from support.commands import command
from support.images import QUICK, save_pair, small_pair


def numpy_jacobian(displacement):
    slopes = np.array([np.gradient(part.astype(float)) for part in displacement])
    return np.linalg.det(np.moveaxis(slopes, (0, 1), (-2, -1)) + np.eye(len(displacement)))


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_identical_images_give_the_identity_at_once(preset):
    image = small_pair(3)[0]
    result = parareg.register(image, image, preset=preset)
    assert result.summary["stop_reason"] == "identical_images"
    assert result.summary["converged"]
    assert result.summary["pde_solves"] == 0
    np.testing.assert_allclose(result.displacement, 0, atol=1e-6)


def test_a_known_3d_flow_is_recovered():
    pair = blobs(48)
    found = parareg.register(pair.fixed, pair.moving, align="none").displacement
    inside = pair.fixed > 0.1
    before, after = (
        np.linalg.norm(e, axis=0)[inside].mean() for e in (pair.truth, found - pair.truth)
    )
    assert after < 0.25 < 1 < before


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("optimizer", ["lbfgs", "gauss-newton", "newton"])
@pytest.mark.parametrize(
    "model",
    [
        {"regularizer": "h1", "beta_w": 0},
        {"regularizer": "h3"},
        {"regularizer": "tv"},
        {"regularizer": "shear", "nu": 0.5},
        {"regularizer": "shear", "nu": 3, "incompressible": True},
    ],
    ids=lambda model: "-".join(map(str, model.values())),
)
def test_every_model_descends_under_every_optimiser(model, optimizer, ndim):
    result = parareg.register(*small_pair(ndim), optimizer=optimizer, **model, **QUICK)
    values = [row["objective_rel"] for row in result.history]
    assert all(later < earlier for earlier, later in pairwise([1, *values]))
    assert result.summary["residual_rel"] < 0.7
    assert result.summary["jacobian"]["folds"] == 0


def test_a_wild_trial_that_the_line_search_rejects_does_not_end_its_stage():
    options = {"optimizer": "newton", "regularizer": "shear", "nu": 0.5, "beta_v": 0.018}
    result = parareg.register(*small_pair(3), **options, **QUICK)
    assert len(result.history) == 3
    assert result.summary["residual_rel"] < 0.2


def test_an_incompressible_map_keeps_volumes():
    result = parareg.register(*small_pair(2), incompressible=True)
    assert result.summary["options"]["align"] == "rigid"
    np.testing.assert_allclose(result.jacobian, 1, atol=0.03)
    assert result.summary["residual_rel"] < 0.7


def test_newton_converges_faster_than_linearly_to_gauss_newtons_minimum():
    settings = {"preset": "paper", "tolerance": 1e-9, "time_steps": 12, "beta_v": 0.03}
    newton, gauss = (
        parareg.register(*small_pair(2), optimizer=name, **settings)
        for name in ("newton", "gauss-newton")
    )
    slopes = [row["gradient_rel"] for row in newton.history[-4:]]
    ratios = [later / earlier for earlier, later in pairwise(slopes)]
    assert newton.summary["converged"]
    assert ratios[2] < ratios[0] / 10
    assert ratios[2] < 0.01
    assert newton.summary["objective_rel"] == pytest.approx(gauss.summary["objective_rel"], 1e-9)
    np.testing.assert_allclose(newton.displacement, gauss.displacement, atol=1e-4)


def test_shear_rises_with_nu():
    pair, shears = sliding_rectangles(64), []
    for nu in (0.5, 1, 5):
        options = pair.options | {"nu": nu, "smoothing": 1, "max_iterations": 30}
        down = parareg.register(pair.fixed, pair.moving, **options).displacement[0]
        shears.append(np.abs(np.gradient(down[32])).max())
    assert shears == sorted(shears)
    assert shears[2] > 1.3 * shears[0]


@pytest.mark.parametrize(("ndim", "bounds"), [(2, (0.9, 1.1)), (2, (0.95, 3)), (3, (0.9, 1.2))])
def test_bounds_hold_at_every_voxel_with_the_linear_stage_divided_out(ndim, bounds):
    images, (low, high) = small_pair(ndim), bounds
    free = parareg.register(*images, align="none").summary["jacobian"]
    assert free["min"] < low
    result = parareg.register(*images, jacobian_bounds=bounds, align="affine")
    found = numpy_jacobian(result.displacement) / np.linalg.det(result.linear)
    assert low <= found.min() < found.max() <= high
    assert result.summary["residual_rel"] < 0.8


def test_the_search_returns_the_last_beta_that_met_its_bound():
    result = parareg.register(*small_pair(2), preset="paper", search_beta=0.8, optimizer="lbfgs")
    summary, trials = result.summary, result.summary["beta_search"]
    assert [trial["beta_v"] for trial in trials[:2]] == [1, 0.1]
    assert (1 / numpy_jacobian(result.displacement)).min() > 0.8
    smaller = [trial for trial in trials if trial["beta_v"] < summary["beta_v"]]
    assert smaller
    assert all(trial["det_f_min"] <= 0.8 for trial in smaller)
    assert {row["beta_v"] for row in result.history} == {trial["beta_v"] for trial in trials}


@pytest.mark.usefixtures("folder")
def test_a_fold_is_repaired_under_default_and_exits_with_3_where_it_is_not():
    pair = sliding_rectangles(48)
    np.save("a.npy", pair.fixed)
    np.save("b.npy", pair.moving)
    weak = ["a.npy", "b.npy", "--align=none", "--beta-v=1e-6", "--beta-w=0", "--no-report"]
    ended = command("register", *weak, "-o", "bare", "--strain-limit=0", expect=3)
    assert "raise --stiffness" in ended.errors[0]
    assert numpy_jacobian(parareg.load("bare").displacement).min() <= 0
    command("register", *weak, "-o", "guarded", "--strain-limit=8")
    assert parareg.load("guarded").summary["repairs"] > 0
    assert numpy_jacobian(parareg.load("guarded").displacement).min() > 0


@pytest.mark.usefixtures("folder")
def test_bounds_that_cannot_be_met_exit_with_3(monkeypatch):
    monkeypatch.setattr("parareg.settings.tuning.repairs.MOST_REPAIRS", 0)
    flags = ["--jacobian-bounds", "0.9999", "1.0001", "--incompressible", "--beta-v=1e-5"]
    ended = command("register", *save_pair(2), "-o", "out", *flags, "--no-report", expect=3)
    assert "outside the bounds 0.9999 to 1.0001" in ended.errors[0]


def test_the_docs_recipe_follows_the_liver_along_the_ribs(data):
    recipe = {"align": "none", "regularizer": "shear", "nu": 10, "epsilon": 0.1}
    recipe |= {"beta_v": 0.015, "beta_w": 3e-3, "strain_limit": 3}
    errors = []
    for case in sorted((data / "cases/liver").iterdir()):
        result = parareg.register(case / "fixed.nii.gz", case / "moving.nii.gz", **recipe)
        fixed, moving = (
            np.loadtxt(case / f"{side}_points.csv", delimiter=",", skiprows=1)
            for side in ("fixed", "moving")
        )
        found = result.warp_points(fixed, inverse=True)
        errors.append(np.linalg.norm(found - moving, axis=1).mean())
        assert result.summary["jacobian"]["folds"] == 0
    assert np.mean(errors) <= 2.5


@pytest.mark.parametrize("way", [1, -1])
def test_the_ventricles_of_two_contrasts_meet(data, way):
    t1, t2 = (
        np.asarray(Image.open(data / f"multimodal/{side}.jpg").convert("L"), float)
        for side in ("fixed", "moving")
    )
    core = ndimage.binary_erosion(ndimage.binary_fill_holes(t1 > 60), iterations=12)
    ventricles = []
    for fluid in ((t1 < 150) & core, t2 > 200):
        parts = ndimage.label(fluid)[0]
        ventricles.append(np.isin(parts, 1 + np.argsort(-np.bincount(parts.ravel())[1:])[:2]))
    result, (ours, theirs) = parareg.register(*(t1, t2)[::way]), ventricles[::way]
    moved = result.warp(1.0 * theirs) > 0.5
    assert result.summary["options"]["metric"] == "unsigned"
    assert 2 * (ours & moved).sum() / (ours.sum() + moved.sum()) > 0.85  # 0.66 before deforming
