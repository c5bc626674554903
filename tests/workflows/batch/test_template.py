"""A template, against the shape that its subjects were made from."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import parareg
from parareg.spectral.ranks import SELF
from parareg.workflows.template.space import mean_affine
from support.cohorts import FEW_STEPS, SHAPE, correlation, middle_shift, shifted
from support.images import LPS, once, save, voxels

MIDDLE = shifted((0, 0))


def bent(amount):
    rows, columns = np.indices(SHAPE, float)
    places = [rows + amount * np.sin(columns / 5), columns + amount * np.cos(rows / 5)]
    return ndimage.map_coordinates(MIDDLE, places, order=3).clip(0)


def pose(degrees, scale):
    cos, sin = scale * np.cos(np.radians(degrees)), scale * np.sin(np.radians(degrees))
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


@given(st.floats(0, 180), st.floats(0.5, 2))
def test_the_mean_of_turned_poses_does_not_shrink(degrees, scale):
    mean = mean_affine(np.array([pose(degrees, scale), pose(-degrees, 1 / scale)]), np.zeros(2))
    assert mean @ mean.T == pytest.approx(np.eye(3), abs=1e-9)
    assert np.linalg.det(mean) > 0
    if degrees < 50:
        assert mean == pytest.approx(np.eye(3), abs=1e-9)


@pytest.mark.mpi
def test_it_is_the_middle_shape_also_when_stopped_and_resumed_on_other_ranks(folder, comm):
    images, options, told = [bent(1.2) * 50, bent(-1.2) * 900], FEW_STEPS | {"rounds": 2}, []

    def in_second_round():
        return Path("broken/.work/round-2-of-2").exists()

    whole = parareg.template(images, output="whole", **options)
    with pytest.raises(parareg.StoppedError):
        parareg.template(images, output="broken", stop=in_second_round, **options)
    once(
        lambda: (
            parareg.template(
                images,
                output="broken",
                resume=True,
                comm=SELF,
                callback=told.append,
                no_report=True,
            ).rows
        )
    )
    assert {each.stage for each in comm.bcast(told)} == {"round 2 of 2", "results"}
    found = voxels(whole.image)
    assert np.abs(voxels("broken/template.nii.gz") - found).max() < 5e-3 * found.max()
    errors = [1 - correlation(each, MIDDLE) for each in (found, voxels("whole/rounds/0.nii.gz"))]
    assert errors[0] < min(errors[1], (1 - correlation(images[0], MIDDLE)) / 4)
    first, second = (whole.result(k).displacement[:, MIDDLE > 0.2] for k in range(2))
    assert np.abs(first + second).mean() < 0.2 * np.abs(first - second).mean()


def test_subjects_may_differ_in_grid_and_a_stranger_is_left_out(folder):
    names = []
    for k, (origin, crop) in enumerate([(-9, 0), (0, 2), (9, 3)]):
        matrix = LPS.copy()
        matrix[0, 3] = -origin - crop
        names.append(save(f"{k}.nii", MIDDLE[crop:] * (k + 1), matrix))
    names.append(save("noise.nii", np.random.default_rng(0).random(SHAPE, "f")))
    done = parareg.template(names, output="out", rounds=1, levels=1, max_iterations=4, quiet=True)
    assert [row["in_template"] for row in done.rows] == [1, 1, 1, 0]
    assert [bool(row["doubts"]) for row in done.rows] == [False, False, False, True]
    for k, origin in enumerate((-9, 0, 9)):
        assert middle_shift(done.result(k)) == pytest.approx([origin, 0], abs=0.2)
    assert correlation(done.result(1).warped, nibabel.load(done.image).get_fdata()) > 0.998
    assert voxels(done.image).sum() == pytest.approx(2 * MIDDLE.sum(), rel=0.03)
    assert [path.parent.name for path in Path("out").glob("*/report.png")] == ["0003"]
    assert Path("out/rounds.png").exists()


@pytest.mark.mpi
def test_masks_keep_lesions_out_and_each_further_contrast_gets_a_template(folder):
    def labels_of(shift):
        regions = np.zeros(SHAPE, np.int32)
        regions[12:20, 12:24], regions[20:28, 12:24] = 3, 600_000_001
        return np.roll(regions, shift, 0)

    files = {"image": [], "mask": [], "other": [], "labels": []}
    for k, shift in enumerate((-2, 0, 2)):
        image, mask = shifted((shift, 0)), np.ones(SHAPE, "u1")
        other, labels = 50 * image**2, labels_of(shift)
        if k == 0:
            image[15:21, 15:21], mask[13:23, 13:23] = 0, 0
        if k == 2:
            labels[7:11, 15:19] = 9  # The other two outvote this one's mistake.
        for name, values in zip(files, (image, mask, other, labels), strict=True):
            files[name].append(save(f"{name}{k}.nii", values))
    also = [(files["other"], 0.5), (files["labels"],)]
    how = FEW_STEPS | {"rounds": 1, "masks": files["mask"], "also": also, "quiet": True}
    done = parareg.template(files["image"], output="out", **how)
    assert [path.name for path in done.also] == ["template_also1.nii.gz", "template_also2.nii.gz"]
    lesion = slice(17, 23), slice(15, 21)
    assert voxels(done.image)[lesion].mean() == pytest.approx(MIDDLE[lesion].mean(), rel=0.05)
    assert correlation(voxels(done.also[0]), MIDDLE**2) > 0.99
    assert voxels(done.also[0]).sum() == pytest.approx(50 * (MIDDLE**2).sum(), rel=0.08)
    labels = np.asarray(nibabel.load(done.also[1]).dataobj).squeeze()
    assert set(np.unique(labels)) == {0, 3, 600_000_001}
    assert (labels == labels_of(0)).mean() > 0.98
    used = done.result(2).summary["inputs"]["also"]
    assert [(pair["weight"], pair["metric"] == "labels") for pair in used] == [
        (0.5, False),
        (1, True),
    ]
