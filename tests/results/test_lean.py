"""`--outputs` keeps few files and a lean result.h5, from which the rest can be made later."""

import os
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from scipy import ndimage

import parareg
from parareg.results.fields import FIELDS
from support.cohorts import FEW_STEPS, middle_shift, shifted
from support.commands import command
from support.images import LPS, QUICK, nifti, oblique, once, save, save_pair, small_pair, voxels

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("folder")]
HOW = QUICK | {"align": "affine", "no_report": None}


def size_of(folder):
    return sum(path.stat().st_size for path in Path(folder).iterdir())


@pytest.mark.usefixtures("spread")
@pytest.mark.parametrize(
    ("ndim", "more"),
    [(3, {"levels": 2}), (2, {"flow": "stationary"}), (2, {"precision": "double"})],
)
def test_the_stages_of_a_lean_result_give_back_every_field(ndim, more):
    pair = save_pair(ndim, matrix=oblique(small_pair(ndim)[0].shape))
    whole = parareg.register(*pair, output="whole", **HOW | more)
    parareg.register(*pair, output="lean", outputs="warped", **HOW | more)
    assert sorted(os.listdir("lean")) == ["result.h5", "summary.json", "warped.nii.gz"]
    assert size_of("lean") < size_of("whole") / 3
    with h5py.File("lean/result.h5", locking=False) as file:
        assert file.keys().isdisjoint(FIELDS)
    lean = parareg.load("lean")
    for name in FIELDS:
        ours, theirs = (each.placed(name).field.gather() for each in (lean, whole))
        np.testing.assert_allclose(ours, theirs, atol=1e-3, err_msg=name)
    for image, inverse in zip(pair, (True, False), strict=True):
        ours, theirs = (each.warp(image, inverse=inverse) for each in (lean, whole))
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize("zoom", [1, 2])
def test_a_map_with_an_initial_deformation_keeps_its_displacement_and_is_inverted(zoom):
    fixed, _ = save_pair(3)
    finer = ndimage.zoom(small_pair(3)[1], zoom, order=1, grid_mode=True, mode="nearest")
    moving = save("finer.nii.gz", finer, LPS @ np.diag([1 / zoom] * 3 + [1]))
    first = parareg.register(fixed, moving, **HOW)
    how = QUICK | {"initial_transform": first, "max_iterations": 0, "outputs": "none"}
    whole = parareg.register(fixed, moving, output="lean", **how)
    lean = parareg.load("lean")
    np.testing.assert_array_equal(lean.warped, whole.warped)
    np.testing.assert_array_equal(lean.jacobian, whole.jacobian)
    gaps = np.linalg.norm(lean.inverse_displacement - whole.inverse_displacement, axis=0)
    assert gaps[finer > 0.1].mean() < 0.03
    assert gaps[finer > 0.1].max() < 0.15
    with pytest.raises(parareg.InputError, match="kept only its displacement"):
        lean.placed("velocity")


def test_what_was_left_out_is_written_later_without_solving():
    words = "register", *save_pair(2), "-o", "out", "--levels=1", "--max-iterations=2"
    command(*words, "--outputs=none")
    assert sorted(os.listdir("out")) == ["result.h5", "summary.json"]
    stored = Path("out/result.h5").read_bytes()
    command(*words, "--resume", "--outputs=jacobian.nii.gz,report")
    assert sorted(os.listdir("out")) == [
        "jacobian.nii.gz",
        "report.png",
        "result.h5",
        "summary.json",
    ]
    command(*words, "--resume")
    command(*words, "-o", "whole")
    assert sorted(os.listdir("out")) == sorted(os.listdir("whole"))
    np.testing.assert_allclose(
        voxels("out/warped.nii.gz"), voxels("whole/warped.nii.gz"), atol=1e-4
    )
    assert Path("out/result.h5").read_bytes() == stored
    for wrong, said in (
        (["--outputs=jacobean"], "some of warped"),
        (["--outputs=warped", "--no-export"], "only one"),
    ):
        assert said in command(*words, "--overwrite", *wrong, expect=2).err


def test_a_series_keeps_lean_results_and_still_starts_each_frame_from_the_last():
    frames = np.stack([shifted((k, 0)) for k in range(3)], -1)[:, :, None]
    once(lambda: nifti(frames).to_filename("s.nii"))
    how = FEW_STEPS | {"output": "out", "reference": 0}
    done = parareg.series("s.nii", outputs=["jacobian"], **how)
    assert sorted(os.listdir("out/0002")) == ["jacobian.nii.gz", "result.h5", "summary.json"]
    with h5py.File("out/0002/result.h5", locking=False) as file:
        assert "velocity" not in file
    assert done.result(2).summary["fingerprints"]["start"] == "frame 1"
    assert middle_shift(done.result(2)) == pytest.approx([2, 0], abs=0.2)
    parareg.series("s.nii", outputs="warped", resume=True, **how)
    last = nibabel.load(done.warped).get_fdata()[:, :, 0, 2]
    np.testing.assert_allclose(voxels("out/0002/warped.nii.gz").squeeze(), last, atol=1e-5)
