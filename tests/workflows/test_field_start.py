"""Runs that start from another tool's matrix or deformation."""

import numpy as np
import pytest
import SimpleITK as sitk

import parareg
from parareg.io.transforms import Context
from parareg.linear.landmarks import Landmarks
from parareg.results.links import Step
from parareg.solve.initial import InitialDeformation
from parareg.spectral.ranks import SELF
from support import transforms
from support.commands import command
from support.images import QUICK, oblique, once, save, small_pair

POINTS = np.random.default_rng(0).uniform(-9, 9, (20, 2))


@pytest.fixture
def start(folder):
    """start.h5 turns and bends. m.nii is the moving image, to which that map brings near.nii."""
    rng = np.random.default_rng(2)
    turn = sitk.Euler2DTransform((0, 0), 2.0, (70, -40))
    whole = sitk.CompositeTransform([turn, transforms.transform("field", rng, 2)])
    for name, values in zip(("f.nii", "near.nii"), small_pair(2), strict=True):
        save(name, values, oblique(values.shape, centre=(0, 0, 0)))

    def write():
        sitk.WriteTransform(whole, "start.h5")
        bend = whole.GetNthTransform(1).GetDisplacementField()
        unbend = sitk.DisplacementFieldTransform(sitk.InvertDisplacementField(bend, 50, 1e-3, 1e-4))
        back = sitk.CompositeTransform([unbend, turn.GetInverse()])
        image = sitk.Resample(
            sitk.ReadImage("near.nii"), (90, 90), back, sitk.sitkBSpline, (34, -76), (0.8, 0.8)
        )
        sitk.WriteImage(image, "m.nii")

    once(write)
    return whole


@pytest.mark.mpi
def test_a_run_adds_to_its_start_what_it_would_have_found_without_the_deformation(start):
    how = QUICK | {"max_iterations": 5}
    plain = parareg.register("f.nii", "near.nii", **how)
    found = parareg.register("f.nii", "m.nii", initial_transform="start.h5", **how)
    expected = transforms.moved(start, plain.warp_points(POINTS, inverse=True))
    assert np.abs(expected - transforms.moved(start, POINTS)).mean() > 0.3
    there = found.warp_points(POINTS, inverse=True)
    assert np.abs(there - expected).mean() < 0.1
    np.testing.assert_allclose(found.warp_points(there), POINTS, atol=0.1)
    np.testing.assert_allclose(found.warp("m.nii"), found.warped, atol=1e-5)
    match = found.summary["match"]
    assert match["after"] == pytest.approx(plain.summary["match"]["after"], abs=0.05)
    assert (match["before"] < 0.1, found.summary["doubts"]) == (True, [])
    assert found.inverse_displacement.shape == (2, 90, 90)
    np.testing.assert_allclose(found.linear[:2, 2], [70, -40], atol=0.01)


def test_such_a_run_resumes_and_can_start_another(start):
    options = QUICK | {"initial_transform": "start.h5", "align": "rigid"}
    whole = parareg.register("f.nii", "m.nii", **options)
    with pytest.raises(parareg.StoppedError):
        parareg.register("f.nii", "m.nii", output="out", stop=lambda: True, **options)
    resumed = parareg.register("f.nii", "m.nii", output="out", resume=True)
    np.testing.assert_allclose(resumed.displacement, whole.displacement, atol=0.01)
    for name in ("out", "out/displacement.nii.gz"):
        again = parareg.register(
            "f.nii", "m.nii", initial_transform=name, align="none", linear_only=True
        )
        np.testing.assert_allclose(again.displacement, resumed.displacement, atol=1e-3)
    refused = command("register", "f.nii", "m.nii", "-o", "x", "--initial-velocity=out", expect=2)
    assert "--initial-transform" in refused.errors[0]
    wrong = command("register", "f.nii", "near.nii", "-o", "x", "--initial-transform=out", expect=2)
    assert "brings nothing of near.nii" in wrong.errors[0]


@pytest.mark.parametrize("flow", ["staged", "stationary"])
def test_bounds_hold_for_the_whole_map_with_its_initial_deformation(start, flow):
    options = {"initial_transform": "start.h5", "align": "none", "flow": flow}
    first = parareg.register("f.nii", "m.nii", linear_only=True, **options).jacobian
    free = parareg.register("f.nii", "m.nii", **options).jacobian
    low, high = 0.9 * first.min(), 1.1 * first.max()
    assert free.min() < low or free.max() > high
    bounded = parareg.register("f.nii", "m.nii", jacobian_bounds=(low, high), **options)
    assert bounded.summary["shortfall"] is None
    assert low <= bounded.jacobian.min() <= bounded.jacobian.max() <= high
    assert bounded.summary["match"]["after"] > bounded.summary["match"]["linear"]


def test_an_incompressible_run_adds_no_volume_change_to_its_initial_deformation(start):
    options = {"initial_transform": "start.h5", "align": "none"}
    with pytest.warns(parareg.errors.PararegWarning, match="cannot undo it"):
        result = parareg.register("f.nii", "m.nii", incompressible=True, **options)
    volumes = np.linalg.det(np.moveaxis(result.deformation_gradient, (0, 1), (-2, -1)))
    np.testing.assert_allclose(volumes, 1, atol=0.01)
    assert result.summary["match"]["after"] > result.summary["match"]["linear"]


def test_landmarks_are_warped_with_the_moving_image(start):
    step = Step.of_file("start.h5", 2, SELF, Context())
    initial = InitialDeformation(step.name, step.links, None, SELF)
    guides = initial.warped_landmarks(Landmarks(POINTS.T, transforms.moved(start, POINTS + 1).T))
    np.testing.assert_allclose(guides.moving, guides.fixed + 1, atol=0.01)


def test_a_plain_matrix_needs_its_convention(start):
    np.savetxt("a.mat", [[1, 0, 2], [0, 1, -3], [0, 0, 1]])
    options = {"initial_transform": "a.mat", "align": "none", "linear_only": True}
    with pytest.raises(parareg.InputError, match="--transform-convention"):
        parareg.register("f.nii", "near.nii", **options)
    found = parareg.register("f.nii", "near.nii", transform_convention="ras", **options)
    np.testing.assert_allclose(found.displacement[:, 9, 9], [-2, 3], atol=1e-4)
