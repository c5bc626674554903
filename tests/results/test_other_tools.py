"""SimpleITK and ANTsPy reproduce our outputs from the exported files alone."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import parareg
from support.data import ROOT, require
from support.images import labels_of, oblique, save, small_pair, voxels

ANTS = """
import ants, numpy, pandas
fixed = ants.image_read("fixed.nii.gz")
for name, kind in (("moving", "linear"), ("labels", "nearestNeighbor")):
    image = ants.image_read(f"{name}.nii.gz")
    ants.apply_transforms(fixed, image, "out/displacement.nii.gz", kind).to_file(f"ants_{name}.nii")
points = pandas.DataFrame(numpy.load("points.npy"), columns=list("xyz"[: fixed.dimension]))
moved = ants.apply_transforms_to_points(
    fixed.dimension, points, "out/inverse_displacement.nii.gz", [False]
)
numpy.save("ants_points.npy", moved.to_numpy())
"""
ANTS_OBJECTS = """
import sys
sys.path += sys.argv[1:]
import ants, parareg
fixed, moving = (ants.image_read(f"{name}.nii.gz") for name in ("fixed", "moving"))
result = parareg.register(fixed, moving, output="of_objects", no_report=True)
result.warp(moving).to_file("object.nii")
ants.split_channels(result.warp(ants.merge_channels([moving * 0, moving])))[1].to_file("second.nii")
"""


@pytest.fixture(scope="module", params=[2, 3], ids=["2d", "3d"])
def registered(request, tmp_path_factory):
    """A folder with a pair on differing oblique grids, and its result with the linear stage."""
    folder = tmp_path_factory.mktemp("oblique")
    fixed, moving = small_pair(request.param)
    moving = moving[:, 1:]
    elsewhere = oblique(moving.shape, (1.2, -1.0, 1.3), (14, -10, 35), (23, -37, 9))
    save(folder / "fixed.nii.gz", fixed, oblique(fixed.shape))
    save(folder / "moving.nii.gz", moving, elsewhere)
    save(folder / "labels.nii.gz", labels_of(moving), elsewhere)
    save(folder / "fixed_labels.nii.gz", labels_of(fixed), oblique(fixed.shape))
    paths = folder / "fixed.nii.gz", folder / "moving.nii.gz"
    parareg.register(*paths, output=folder / "out", no_report=True)
    cells = np.argwhere(moving > 0.1)[::37] + 0.3
    place = sitk.ReadImage(paths[1]).TransformContinuousIndexToPhysicalPoint
    np.save(folder / "points.npy", [place(cell) for cell in cells.tolist()])
    return folder


@pytest.fixture
def result(registered, monkeypatch):
    monkeypatch.chdir(registered)
    return parareg.load("out")


def exported(name):
    return sitk.DisplacementFieldTransform(
        sitk.ReadImage(f"out/{name}.nii.gz", sitk.sitkVectorFloat64)
    )


def resampled(name, onto, transform, kind=sitk.sitkLinear):
    images = (sitk.ReadImage(f"{each}.nii.gz") for each in (name, onto))
    return sitk.GetArrayFromImage(sitk.Resample(*images, transform, kind)).T


def test_simpleitk_reproduces_images_labels_and_points(result):
    forward, inverse = exported("displacement"), exported("inverse_displacement")
    assert np.abs(result.linear - np.eye(len(result.linear))).max() > 0.1
    warped = voxels("out/warped.nii.gz")
    assert np.corrcoef(warped.ravel(), voxels("fixed.nii.gz").ravel())[0, 1] > 0.98
    np.testing.assert_allclose(warped, resampled("moving", "fixed", forward), atol=1e-4)
    back = result.warp("fixed.nii.gz", inverse=True, interpolation="cubic")
    theirs = resampled("fixed", "moving", inverse, sitk.sitkBSpline)
    np.testing.assert_allclose(back, theirs, atol=1e-4)
    labels = resampled("labels", "fixed", forward, sitk.sitkNearestNeighbor)
    np.testing.assert_array_equal(result.warp("labels.nii.gz", labels=True), labels)
    points = np.load("points.npy")
    theirs = [inverse.TransformPoint(point) for point in points.tolist()]
    np.testing.assert_allclose(result.warp_points(points), theirs, atol=1e-4)


def test_the_inverse_field_undoes_the_forward_one(result):
    forward, inverse = exported("displacement"), exported("inverse_displacement")
    points = np.load("points.npy")
    again = [forward.TransformPoint(inverse.TransformPoint(point)) for point in points.tolist()]
    assert np.linalg.norm(again - points, axis=1).max() < 0.2


def test_the_linear_file_is_the_linear_stage(result):
    point = np.load("points.npy")[0]
    theirs = sitk.ReadTransform("out/linear_transform.mat").TransformPoint(point.tolist())
    np.testing.assert_allclose((result.linear @ [*point, 1])[:-1], theirs)


def test_dice_and_jaccard_are_simpleitks(result):
    scores = result.evaluate("fixed_labels.nii.gz", "labels.nii.gz")
    fixed, moving = (sitk.ReadImage(f"{name}.nii.gz") for name in ("fixed_labels", "labels"))
    for when, transform in (("before", sitk.Transform()), ("after", exported("displacement"))):
        moved = sitk.Resample(moving, fixed, transform, sitk.sitkNearestNeighbor)
        cases = [(scores["union"], fixed > 0, moved > 0, 1)]
        cases += [(scores["labels"][str(k)], fixed, moved, k) for k in (1, 2, 3)]
        for ours, a, b, label in cases:
            theirs = sitk.LabelOverlapMeasuresImageFilter()
            theirs.Execute(a, b)
            assert ours[when]["dice"] == pytest.approx(theirs.GetDiceCoefficient(label))
            assert ours[when]["jaccard"] == pytest.approx(theirs.GetJaccardCoefficient(label))


def test_antspy_reproduces_images_labels_and_points(result):
    require((ROOT / ".venv-peers/ready").exists(), "no ANTsPy; tools/with-peers -V installs it")
    subprocess.run([ROOT / "tools/with-peers", "-c", ANTS], check=True, env=dict(os.environ))
    np.testing.assert_allclose(voxels("ants_moving.nii"), result.warped, atol=1e-4)
    labels = result.warp(Path("labels.nii.gz"), labels=True)
    np.testing.assert_array_equal(voxels("ants_labels.nii"), labels)
    ours = result.warp_points(np.load("points.npy"))
    np.testing.assert_allclose(np.load("ants_points.npy"), ours, atol=1e-3)


def test_antspy_images_register_like_their_files_and_come_back_as_its_own(result):
    require((ROOT / ".venv-peers/ready").exists(), "no ANTsPy; tools/with-peers -V installs it")
    packages = ROOT.glob(".venv-peers/lib/*/site-packages")
    subprocess.run(
        [sys.executable, "-c", ANTS_OBJECTS, *packages], check=True, env=dict(os.environ)
    )
    displacement = parareg.load("of_objects").displacement
    np.testing.assert_allclose(displacement, result.displacement, atol=0.02)
    fixed = sitk.ReadImage("fixed.nii.gz")
    for name in ("object.nii", "second.nii"):
        np.testing.assert_allclose(voxels(name), result.warped, atol=0.01)
        found = sitk.ReadImage(name)
        for describe in (sitk.Image.GetOrigin, sitk.Image.GetSpacing, sitk.Image.GetDirection):
            np.testing.assert_allclose(describe(found), describe(fixed), atol=1e-4)
