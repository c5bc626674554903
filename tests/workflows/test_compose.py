"""compose, against SimpleITK's composite of the same steps."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import parareg
from parareg import InputError
from parareg.errors import PararegWarning
from parareg.workflows.compose import compose
from support import transforms
from support.commands import command
from support.images import QUICK, oblique, once, save, small_pair, voxels

POINTS = np.random.default_rng(0).uniform(-9, 9, (12, 2))


def exported(folder, name="displacement"):
    field = sitk.ReadImage(f"{folder}/{name}.nii.gz", sitk.sitkVectorFloat64)
    return sitk.DisplacementFieldTransform(field)


@pytest.fixture
def runs(folder):
    """ab/ and bc/, between three images on three grids."""
    fixed, moving = small_pair(2)
    for name, values, angle in (("a", fixed, 0), ("b", moving, 5), ("c", fixed[2:], 9)):
        save(f"{name}.nii", values, oblique(values.shape, degrees=(0, 0, angle), centre=(0, 0, 0)))
    how = QUICK | {"beta_w": 5e-4}  # Rougher maps would lose more to linear interpolation.
    return [parareg.register(f"{f}.nii", f"{m}.nii", output=f + m, **how) for f, m in ("ab", "bc")]


@pytest.mark.mpi
def test_a_chain_of_results_serves_apply_evaluate_and_load_both_ways(runs):
    command("compose", "ab", "bc", "-o", "ac")
    both, theirs = parareg.load("ac"), sitk.CompositeTransform([exported("bc"), exported("ab")])
    there = transforms.moved(theirs, POINTS)
    centres = (
        both.fixed.matrix[:2] @ np.vstack([np.mgrid[9:39:5, 9:39:5].reshape(2, -1), [1] * 36])
    ).T
    ours, partners = (transforms.moved(each, centres) for each in (exported("ac"), theirs))
    np.testing.assert_allclose(ours, partners, atol=1e-4)
    np.testing.assert_allclose(both.warp_points(there), POINTS, atol=0.1)
    assert "composed of 2 steps" in repr(both)

    a, c = sitk.ReadImage("a.nii"), sitk.ReadImage("c.nii")
    back = sitk.CompositeTransform([exported(f, "inverse_displacement") for f in ("ab", "bc")])
    command("apply", "ac", "a.nii", "-o", "back.nii", "--inverse")
    for name, wanted in (("ac/warped.nii.gz", (c, a, theirs)), ("back.nii", (a, c, back))):
        expected = sitk.GetArrayFromImage(sitk.Resample(*wanted)).T
        np.testing.assert_allclose(voxels(name)[6:-6, 6:-6], expected[6:-6, 6:-6], atol=1e-4)
    assert (
        both.evaluate(fixed_points=centres, moving_points=partners)["landmarks"]["after"]["max"]
        < 1e-3
    )
    assert json.loads(command("evaluate", "ac", "--json").out)["folds"] == 0


def test_transforms_fields_and_inverted_steps_mix_with_results(runs):
    rng = np.random.default_rng(1)
    affine, field = transforms.transform("affine", rng, 2), transforms.field(rng, 2, 1.0)
    sitk.WriteTransform(affine, "affine.mat")
    sitk.WriteImage(field, "warp.nii.gz")
    steps = [exported("ab", "inverse_displacement"), sitk.DisplacementFieldTransform(field), affine]
    both = compose([runs[0], "warp.nii.gz", "affine.mat"], invert=1, moving="c.nii")
    there = transforms.moved(sitk.CompositeTransform(steps[::-1]), POINTS)
    np.testing.assert_allclose(both.warp_points(POINTS, inverse=True), there, atol=0.05)
    np.testing.assert_allclose(both.warp_points(there), POINTS, atol=0.1)
    both.save("saved")
    for again in (compose("saved"), pickle.loads(pickle.dumps(both))):
        np.testing.assert_allclose(again.displacement, both.displacement, atol=1e-5)


def test_a_doubtful_chain_is_warned_of_and_a_wrong_one_refused(runs):
    with pytest.warns(PararegWarning, match="check their order"):
        compose("bc", "ab")
    np.savetxt("near.txt", np.eye(3))
    np.savetxt("far.txt", np.eye(3) + 900 * np.eye(3, k=2))
    with pytest.warns(PararegWarning, match="near.txt has no moving grid"):
        bare = compose("ab", "near.txt", transform_convention="lps", output="bare")
    np.testing.assert_allclose(bare.displacement, runs[0].displacement, atol=1e-5)
    sitk.WriteTransform(sitk.AffineTransform(3), "deep.tfm")
    for cause, words in {
        "--transform-convention": ["ab", "near.txt", "-o", "x"],
        "give an image with --moving": ["ab", "far.txt", "--transform-convention=lps", "-o", "x"],
        "no step has a grid": ["near.txt", "--transform-convention=lps", "-o", "x"],
        "3D transform, but the images are 2D": ["ab", "deep.tfm", "-o", "x"],
        "is an image, not a displacement field": ["ab", "a.nii", "-o", "x"],
        "steps from 1 to 2": ["ab", "bc", "--invert=3", "-o", "x"],
        "already holds a result": ["ab", "-o", "bc"],
        "would replace an input": ["ab", "bc/displacement.nii.gz", "-o", "bc", "--overwrite"],
    }.items():
        assert cause in command("compose", *words, expect=2).errors[0]
    assert not Path("x").exists()
    assert "composed" in command("report", "bare", expect=2).errors[0]
    with pytest.raises(InputError, match="composed, and has no /velocity"):
        parareg.register("a.nii", "b.nii", initial_velocity="bare")


def test_a_step_that_folds_ends_with_3(folder):
    once(lambda: sitk.WriteImage(transforms.field(np.random.default_rng(0), 2, 60.0), "a.nii"))
    assert "folds at" in command("compose", "a.nii", "-o", "out", expect=3).errors[0]
