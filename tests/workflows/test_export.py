"""Exported files move points and images as `apply` does, in independent readers."""

import json
import subprocess
from pathlib import Path

import nitransforms
import numpy as np
import pytest
import SimpleITK as sitk
from fsl.data.image import Image as FslImage
from fsl.transform import flirt, fnirt, nonlinear
from nibabel.affines import apply_affine
from PIL import Image

import parareg
from parareg import InputError
from parareg.errors import PararegWarning
from parareg.io.transforms import write_affine
from parareg.results import conversions
from support import transforms
from support.commands import command
from support.data import ROOT, require
from support.devices import places
from support.images import LPS, oblique, once, save, save_pair, small_pair, voxels

pytestmark = pytest.mark.usefixtures("folder")
FLIP = np.array([-1, -1, 1])
ANTS = """
import ants, numpy, pandas
fixed, moving = ants.image_read("f.nii"), ants.image_read("m.nii")
affine = "a_0GenericAffine.mat"
ways = {
    "ants": (["a_1Warp.nii.gz", affine], [affine, "a_1InverseWarp.nii.gz"]),
    "itk": (["a_Composite.h5"], ["a_InverseComposite.h5"]),
}
points = pandas.DataFrame(numpy.load("points.npy"), columns=list("xyz"))
for name, (there, back) in ways.items():
    inverted = [each.endswith(".mat") for each in back]
    ants.apply_transforms(fixed, moving, there).to_file(f"{name}_there.nii")
    ants.apply_transforms(moving, fixed, back, whichtoinvert=inverted).to_file(f"{name}_back.nii")
    numpy.save(name, ants.apply_transforms_to_points(3, points, back, inverted).to_numpy())
"""


def deformed(comm, ndim=3, hands=(1, -1)):
    """A result between oblique grids, whose deformation is not zero at their borders."""
    fixed, moving = small_pair(ndim)
    grid = oblique(fixed.shape, (1.1 * hands[0], 0.9, 1.4))
    save("f.nii", fixed, grid)
    save("m.nii", moving[:, 1:], oblique(moving.shape, (1.2 * hands[1], 1, 1.3), (14, -10, 35)))
    cells = np.moveaxis(np.indices(fixed.shape), 0, -1)
    waves = 1.5 * np.sin(cells[..., ::-1] / 5 + 1)
    save("field.nii", waves.reshape(*(*fixed.shape, 1)[:3], ndim), grid)
    linear = np.eye(ndim + 1)
    linear[:-1] += np.random.default_rng(0).uniform(-0.05, 0.05, (ndim, ndim + 1))
    write_affine(Path("linear.txt"), linear, comm)
    sides = {"fixed": "f.nii", "moving": "m.nii", "transform_convention": "lps"}
    return parareg.compose("field.nii", "linear.txt", output="out", quiet=True, **sides)


def pairs(result):
    """Points of each image that land within the other, and where `apply` moves them."""
    for inverse, grid, other in (
        (1, result.fixed, result.moving),
        (0, result.moving, result.fixed),
    ):
        cells = np.random.default_rng(0).uniform(0, np.subtract(grid.shape, 1), (400, grid.ndim))
        start = apply_affine(grid.matrix, cells)
        end = result.warp_points(start, inverse=bool(inverse))
        there = apply_affine(np.linalg.inv(other.matrix), end)
        inside = ((there > 0) & (there < np.subtract(other.shape, 1))).all(axis=1)
        assert inside.sum() > 100
        yield start[inside], end[inside]


def require_near(theirs, ours, result):
    assert np.linalg.norm(theirs - ours, axis=1).max() < 0.05 * min(result.fixed.spacing)


def of_ants():
    affine = sitk.ReadTransform("a_0GenericAffine.mat")
    there, back = (
        sitk.DisplacementFieldTransform(sitk.ReadImage(f"a_1{name}.nii.gz", sitk.sitkVectorFloat64))
        for name in ("Warp", "InverseWarp")
    )
    return map(sitk.CompositeTransform, ([affine, there], [back, affine.GetInverse()]))


def of_itk():
    return (sitk.ReadTransform(f"a_{way}Composite.h5") for way in ("", "Inverse"))


@pytest.mark.mpi
@pytest.mark.parametrize(("ndim", "hands"), [(3, (1, -1)), (3, (-1, 1)), (2, (1, -1))])
def test_simpleitk_moves_points_by_the_files_of_ants_and_itk(comm, ndim, hands):
    result = deformed(comm, ndim, hands)
    for tool, read in (("ants", of_ants), ("itk", of_itk)):
        command("export", "out", "--to", tool, "-o", "a_")
        for theirs, (start, end) in zip(read(), pairs(result), strict=True):
            require_near(transforms.moved(theirs, start), end, result)


def test_an_inverse_warp_that_may_not_be_refined_says_how_far_it_strays(comm, monkeypatch):
    monkeypatch.setattr(conversions, "_TOLERANCE", 0.01)
    monkeypatch.setattr(conversions, "_MOST_REFINED_VOXELS", 0)
    result = deformed(comm)
    with pytest.warns(PararegWarning, match=r"strays by over 0.01 voxel at .* --to itk"):
        *_, inverse = parareg.export(result, to="ants", output="a_")
    np.testing.assert_allclose(sitk.ReadImage(inverse).GetSpacing(), result.fixed.spacing, 1e-5)


def test_between_pictures_the_files_count_columns_and_rows(comm):
    for name, values in zip("fm", small_pair(2), strict=True):
        Image.fromarray(np.uint8(255 * values.clip(0, 1))).save(f"{name}.png")
    result = parareg.register("f.png", "m.png", max_iterations=3, no_report=True)
    for tool, read in (("ants", of_ants), ("itk", of_itk)):
        parareg.export(result, to=tool, output="a_")
        for theirs, (start, end) in zip(read(), pairs(result), strict=True):
            require_near(transforms.moved(theirs, start), end, result)


def test_antspy_warps_images_and_points_both_ways(comm):
    require((ROOT / ".venv-peers/ready").exists(), "no ANTsPy; tools/with-peers -V installs it")
    result = deformed(comm)
    for tool in ("ants", "itk"):
        parareg.export(result, to=tool, output="a_")
    _, (start, end) = pairs(result)
    np.save("points.npy", start)
    subprocess.run([ROOT / "tools/with-peers", "-c", ANTS], check=True)
    there, back = result.warp("m.nii", fill=0), result.warp("f.nii", inverse=True, fill=0)
    for tool in ("ants", "itk"):
        np.testing.assert_allclose(voxels(f"{tool}_there.nii"), there, atol=1e-3)
        np.testing.assert_allclose(voxels(f"{tool}_back.nii"), back, atol=0.02)
        require_near(np.load(f"{tool}.npy"), end, result)


@pytest.mark.mpi
@pytest.mark.parametrize("hands", [(1, -1), (-1, 1)])
def test_fslpy_and_nitransforms_read_the_files_of_fsl_and_freesurfer(comm, hands):
    result = deformed(comm, 3, hands)
    for tool in ("fsl", "freesurfer"):
        parareg.export("out", to=tool, output="a_")
    fixed, moving = FslImage("f.nii"), FslImage("m.nii")
    linear = flirt.fromFlirt(flirt.readFlirt("a_affine.mat"), moving, fixed, "world", "world")
    np.testing.assert_allclose(np.linalg.inv(linear), LPS @ result.linear @ LPS, atol=1e-3)
    linear = nitransforms.linear.load("a_affine.lta", fmt="fs").matrix
    np.testing.assert_allclose(linear.reshape(4, 4), LPS @ result.linear @ LPS, atol=1e-3)
    for name, source, target, grid, inverse in (
        ("warp", moving, fixed, result.fixed, True),
        ("inverse_warp", fixed, moving, result.moving, False),
    ):
        warp = fnirt.readFnirt(f"a_{name}.nii.gz", source, target)
        assert nonlinear.detectDeformationType(warp) == "relative"
        start = places(grid).reshape(3, -1).T
        theirs = warp.transform(start * FLIP, "world", "world") * FLIP
        require_near(theirs, result.warp_points(start, inverse=inverse), result)


def test_the_lta_describes_both_volumes(comm):
    deformed(comm)
    (path,) = parareg.export("out", to="freesurfer", output="a_")
    (stated,) = nitransforms.io.lta.FSLinearTransformArray.from_filename(path)["xforms"]
    for side, name in (("src", "m.nii"), ("dst", "f.nii")):
        np.testing.assert_allclose(
            stated[side].as_affine(), FslImage(name).voxToWorldMat, atol=1e-4
        )


@pytest.mark.parametrize(
    ("tool", "steps"),
    [
        ("ants", ["a_1Warp.nii.gz", "a_0GenericAffine.mat"]),
        ("itk", ["a_Composite.h5"]),
        ("fsl", ["a_warp.nii.gz"]),
    ],
)
def test_what_is_exported_is_read_again(comm, tool, steps):
    result = deformed(comm)
    parareg.export(result, to=tool, output="a_")
    again = parareg.compose(steps, fixed="f.nii", moving="m.nii", quiet=True)
    np.testing.assert_allclose(again.displacement, result.displacement, atol=1e-3)


@pytest.mark.parametrize("is_swapped", [False, True])
def test_bids_names_follow_the_images_and_say_which_way_a_file_goes(comm, is_swapped):
    names = ["tpl-MNI152Lin_res-02_T1w.nii", "sub-01_ses-pre_T1w.nii"]
    for name in names:
        save(name, small_pair(3)[0])
    fixed, moving = names[:: -1 if is_swapped else 1]
    write_affine(Path("shift.txt"), np.eye(4) + np.eye(4, k=3), comm)
    parareg.export(parareg.compose("shift.txt", fixed=fixed, moving=moving), to="bids", output="d")
    start = "d/sub-01/ses-pre/anat/sub-01_ses-pre"
    for way, shift in (("from-T1w_to-MNI152Lin", 1), ("from-MNI152Lin_to-T1w", -1)):
        chain = nitransforms.manip.load(f"{start}_{way}_mode-image_xfm.h5", fmt="itk")
        moved = chain.map([[-5, -5, 5]]) - (-5, -5, 5)
        np.testing.assert_allclose(moved, [[shift if is_swapped else -shift, 0, 0]], atol=1e-5)
    assert json.loads(Path("d/dataset_description.json").read_text())["DatasetType"] == "derivative"


def test_bids_labels_may_be_given_and_a_folders_description_stays(comm):
    result = deformed(comm)
    Path("dataset_description.json").write_text("{}")
    with pytest.warns(PararegWarning, match="give --space"):
        forward, _ = parareg.export(result, to="bids", output=".", subject="sub-7")
    assert forward == Path("sub-7/anat/sub-7_from-T1w_to-f_mode-image_xfm.h5")
    assert Path("dataset_description.json").read_text() == "{}"
    with pytest.raises(InputError, match="--space must be letters and digits"):
        parareg.export(result, to="bids", output=".", space="../x")


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--to", "spm", "-o", "a_"], "--to must be one of ants, itk"),
        (["--to", "fsl", "-o", "a_"], "needs two medical volumes"),
        (["--to", "ants", "-o", ""], "name is empty"),
        (["--to", "itk", "-o", "a_", "--subject", "1"], "is for --to bids"),
        (["--to", "itk", "-o", "theirs_"], "theirs_InverseComposite.h5 exists"),
    ],
)
def test_a_slip_is_refused_before_anything_is_written(comm, words, cause):
    write_affine(Path("same.txt"), np.eye(3), comm)
    fixed, moving = save_pair(2)
    parareg.compose("same.txt", fixed=fixed, moving=moving, output="out")
    once(lambda: Path("theirs_InverseComposite.h5").write_text("made by ANTs"))
    before = once(lambda: sorted(Path().iterdir()))
    done = command("export", "out", *words, expect=2)
    assert comm.rank or cause in done.err
    assert once(lambda: sorted(Path().iterdir())) == before
