"""What only one image shows does not pull, and a harmless change leaves the map as it was."""

import numpy as np
import pytest
from numpy.linalg import inv
from PIL import Image
from scipy import ndimage

import parareg
from parareg.analysis.points import transform
from support.data import brains
from support.images import voxels
from support.poses import drawn

pytestmark = pytest.mark.usefixtures("folder")


def bent(image, amplitude=2.0):
    cells = np.indices(image.shape)
    return ndimage.map_coordinates(image, cells + amplitude * np.sin(cells / 15)[::-1], order=1)


def weight_on_the_fixed_grid(result):
    field, grid = result.placed("weight")
    cells = transform(inv(grid.matrix) @ result.fixed.matrix, np.indices(result.fixed.shape, float))
    return ndimage.map_coordinates(field.gather(), cells, order=1, mode="nearest")


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.mark.mpi
def test_a_patch_of_noise_counts_little_and_is_stored_and_drawn_so():
    fixed = drawn(2)
    moving, patch = bent(fixed), np.s_[30:52, 36:58]
    moving[patch] = np.random.default_rng(0).integers(0, 2, (11, 11)).repeat(2, 0).repeat(2, 1)
    parareg.register(fixed, moving, output="out", quiet=True)
    weight = weight_on_the_fixed_grid(parareg.load("out"))
    assert weight[36:46, 42:52].mean() < 0.25 < 0.9 < weight[60:75, 35:60].mean() <= 1
    assert (
        (np.asarray(Image.open("out/report.png").convert("RGB")) == (190, 110, 255)).all(-1).any()
    )


def test_a_run_that_estimates_no_weight_says_so():
    result = parareg.register(drawn(2), bent(drawn(2)), linear_only=True)
    with pytest.raises(parareg.InputError, match="has no /weight"):
        result.placed("weight")


@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_a_stripped_brain_meets_the_brain_in_a_head_and_not_its_scalp(data, side):
    paths = brains(data, "nirep3d", "na03")[:2]
    images = [np.pad(ndimage.zoom(voxels(p).astype("f"), 0.5, order=1), 4) for p in paths]
    masks = [
        ndimage.binary_fill_holes(ndimage.binary_closing(i > 15, iterations=2)) for i in images
    ]
    whole = int(side == "fixed")
    beyond = ndimage.distance_transform_edt(~masks[whole])
    images[whole] += images[whole].max() * np.exp(-(((beyond - 2.8) / 0.9) ** 2))
    result = parareg.register(*images, preset="fast", quiet=True)
    assert result.summary["stripped"] == side
    assert dice(result.warp(masks[1].astype("u1"), labels=True) > 0, masks[0]) > 0.93


@pytest.mark.parametrize("centre", [(45, 70), (85, 95)])
def test_a_cavity_under_the_moving_mask_keeps_its_size(data, centre):
    fixed = voxels(brains(data, "nirep2d")[0]).astype("f")
    cavity = np.hypot(*(np.indices(fixed.shape).T - centre).T) < 10
    moved = bent(1.0 * cavity) > 0.5
    result = parareg.register(fixed, bent(fixed) * ~moved, moving_mask=(~moved).astype("u1"))
    assert (result.warp(1.0 * moved) > 0.5).sum() / cavity.sum() == pytest.approx(1, abs=0.12)


def test_zeros_around_two_crops_leave_the_map(data):
    case = data / "cases/hippocampus/004_006"
    crops = [voxels(case / f"{side}.nii.gz").astype("f") for side in ("fixed", "moving")]
    plain, wide = (parareg.register(*(np.pad(c, n) for c in crops), quiet=True) for n in (0, 6))
    gaps = np.linalg.norm(wide.displacement[:, 6:-6, 6:-6, 6:-6] - plain.displacement, axis=0)
    assert gaps[voxels(case / "fixed_labels.nii.gz") > 0].mean() < 0.4


def test_faint_noise_leaves_the_map(data):
    fixed, moving = (voxels(path).astype("f") for path in brains(data, "nirep2d")[:2])
    noises = np.random.default_rng(0).normal(0, 0.002 * moving.max(), (2, *moving.shape))
    first, second = (
        parareg.register(fixed, moving + n * (moving > 0)).displacement for n in noises
    )
    assert np.linalg.norm(first - second, axis=0)[fixed > 0].mean() < 0.3


def test_two_contrasts_of_one_head_are_not_bent(data):
    images = data / "heads/t1.nii.gz", data / "heads/pd.nii.gz"
    rigid, whole = (
        parareg.register(*images, align="rigid", preset="fast", linear_only=each, quiet=True)
        for each in (True, False)
    )
    gaps = np.linalg.norm(whole.displacement - rigid.displacement, axis=0)
    assert gaps[voxels(data / "heads/t1_mask.nii.gz") > 0].mean() < 1.5
