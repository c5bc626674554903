import numpy as np
import pytest
import SimpleITK as sitk

import parareg
from parareg.io.transforms import write_affine
from parareg.workflows.demos import blobs
from support.commands import command
from support.data import brains, grey_matter_dice, landmarks
from support.images import QUICK, labels_of, oblique, save, small_pair

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(("model", "size"), [("rigid", 1.0), ("affine", 1.1)])
def test_a_turn_of_30_degrees_and_a_far_shift_are_found(ndim, model, size):
    image = small_pair(ndim)[0]
    here = oblique(image.shape, (1, 1, 1), (0, 0, 0), (0, 0, 0))
    there = oblique(image.shape, (size,) * 3, (0, 0, 30), (90, -60, 0))
    paths = save("a.nii", image, here), save("b.nii", image, there)
    result, again = (parareg.register(*paths, align=model, linear_only=True) for _ in range(2))
    expected = result.moving.matrix @ np.linalg.inv(result.fixed.matrix)
    np.testing.assert_allclose(result.linear[:-1, :-1], expected[:-1, :-1], atol=0.02)
    np.testing.assert_allclose(result.linear[:, -1], expected[:, -1], atol=0.2)
    np.testing.assert_array_equal(again.linear, result.linear)
    assert result.summary["stop_reason"] == "linear_only"
    np.testing.assert_allclose(result.jacobian, np.linalg.det(result.linear), rtol=1e-4)


def test_an_initial_transform_and_an_initial_velocity_are_taken_up(comm, folder):
    fixed, moving = small_pair(2)
    shift = np.array([[1, 0, 70], [0, 1, 0], [0, 0, 1.0]])
    paths = save("a.nii", fixed, np.eye(4)), save("b.nii", moving, np.eye(4) - 70 * np.eye(4, k=3))
    write_affine(folder / "shift.txt", shift, comm)
    first = parareg.register(*paths, initial_transform="shift.txt", output="first", **QUICK)
    np.testing.assert_array_equal(first.linear, shift)
    same = parareg.register(*paths, initial_velocity="first", max_iterations=0)
    np.testing.assert_allclose(same.displacement, first.displacement, atol=1e-3)
    further = parareg.register(*paths, initial_velocity="first", max_iterations=3)
    assert further.summary["objective_rel"] < first.summary["objective_rel"]


@pytest.mark.parametrize("metric", ["ssd", "lncc"])
@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_a_mask_keeps_a_lesion_from_pulling(side, metric):
    pair = blobs(48, 2)
    images = {"fixed": pair.fixed, "moving": pair.moving, "align": "none", "metric": metric}
    distance = np.hypot(*(np.indices(pair.fixed.shape) - 21))
    images[side] = np.where(distance < 4, 0, images[side])
    without, masked = (
        np.linalg.norm(parareg.register(**images, **mask).displacement - pair.truth, axis=0).max()
        for mask in ({}, {f"{side}_mask": np.where(distance < 5, np.nan, 1)})
    )
    assert masked < without / 2


def test_mutual_information_aligns_and_deforms_other_contrasts():
    fixed, moving = small_pair(2)
    other = np.roll(np.where(moving > 0.1, 1.3 - moving, 0), 3, axis=0)
    result = parareg.register(fixed, other, metric="mi")
    scores = result.evaluate(labels_of(fixed), np.roll(labels_of(moving), 3, axis=0))
    assert scores["mean_label_dice"]["before"] < 0.5 < 0.8 < scores["mean_label_dice"]["after"]


@pytest.mark.parametrize(
    ("options", "limits"), [([], (2.75, 2.5)), (["--flow=stationary"], (2.5, 3.0))]
)
def test_the_raw_hands_landmarks_meet(data, options, limits):
    raw = {side: data / f"hands/{side}_raw" for side in ("fixed", "moving")}
    command("register", *(f"{stem}.jpg" for stem in raw.values()), "-o", "out", *options)
    cases = (("fixed", "moving", ["--inverse"], limits[0]), ("moving", "fixed", [], limits[1]))
    for source, target, flags, allowed in cases:
        command("apply", "out", f"{raw[source]}_landmarks.csv", "-o", "moved.csv", *flags)
        errors = np.subtract(landmarks("moved.csv"), landmarks(f"{raw[target]}_landmarks.csv"))
        assert np.linalg.norm(errors, axis=1).mean() < allowed


@pytest.mark.parametrize("kind", ["nirep2d", "nirep3d"])
def test_a_turned_scaled_and_shifted_brain_scores_like_the_aligned_one(data, kind):
    fixed, moving, fixed_labels, moving_labels = brains(data, kind)
    image = sitk.ReadImage(moving, sitk.sitkFloat32)
    ndim = image.GetDimension()
    motion = sitk.AffineTransform(ndim)
    motion.SetCenter(image.TransformIndexToPhysicalPoint([n // 2 for n in image.GetSize()]))
    motion.Rotate(0, 1, np.radians(20))
    motion.Scale(1.08)
    motion.SetTranslation([12, -9, 7][:ndim])
    sitk.WriteImage(sitk.Resample(image, motion, sitk.sitkBSpline), "moved.nii")
    labels = sitk.Resample(sitk.ReadImage(moving_labels), motion, sitk.sitkNearestNeighbor)
    sitk.WriteImage(labels, "moved_labels.nii")
    aligned = parareg.register(fixed, moving, preset="fast", align="none")
    moved = parareg.register(fixed, "moved.nii", preset="fast")
    least = grey_matter_dice(aligned, fixed_labels, moving_labels) - 0.02
    assert grey_matter_dice(moved, fixed_labels, "moved_labels.nii") > least


def test_histology_registers_with_no_options_and_no_folds(data):
    result = parareg.register(data / "histology/fixed.jpg", data / "histology/moving.jpg")
    assert result.summary["jacobian"]["folds"] == 0
    fixed = sitk.GetArrayFromImage(sitk.ReadImage(data / "histology/fixed.jpg", sitk.sitkFloat32))
    assert np.corrcoef(result.warped.ravel(), fixed.ravel())[0, 1] > 0.95


def test_content_at_one_edge_does_not_pull_in_the_opposite_side():
    fixed = np.zeros((64, 64))
    fixed[20:44, :10] = fixed[20:44, 54:] = 1
    moving = fixed.copy()
    moving[:, :32] = np.roll(fixed[:, :32], 5, axis=0)
    down = parareg.register(fixed, moving, align="none").displacement[0, [19, 43]]
    assert down[:, 0].mean() == pytest.approx(5, abs=0.7)
    assert down[:, -1].mean() == pytest.approx(0, abs=0.7)
