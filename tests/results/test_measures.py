"""Volumes, densities, log Jacobians and smooth labels, against closed forms and SimpleITK."""

import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import parareg
from support.commands import command
from support.images import LPS, QUICK, nifti, oblique, once, save, save_pair, small_pair, voxels

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("error::RuntimeWarning")]
SHAPE, WIDER, BEND = (16, 14, 12), (40, 36, 34), 0.01
FIXED = oblique(SHAPE, centre=(0, 0, 0))
MOVING = oblique(WIDER, (0.9, 1.0, 1.1), (-20, 30, 40), centre=(0, 0, 0))
CELL = abs(np.linalg.det(FIXED))
LINEAR = np.diag([1.2, -0.9, 1.1])  # It mirrors, which changes no volume.
GROWTH = abs(np.linalg.det(LINEAR))
INNER = (slice(1, -1),) * 3  # Central differences are exact for a quadratic map.


def places(shape, matrix):
    return np.moveaxis(np.indices(shape), 0, -1) @ (LPS @ matrix)[:3, :3].T + (LPS @ matrix)[:3, 3]


DEFORMABLE = (1 + 2 * BEND * places(SHAPE, FIXED)).prod(axis=-1)


@pytest.fixture
def bent(folder):
    """In out/: x goes to LINEAR (x + BEND x²)."""
    field = nifti(BEND * places(SHAPE, FIXED)[:, :, :, None] ** 2, FIXED)
    field.header.set_intent("vector")
    once(lambda: field.to_filename("field.nii"))
    once(lambda: sitk.WriteTransform(sitk.AffineTransform(LINEAR.ravel(), [0] * 3), "linear.txt"))
    fixed = save("fixed.nii", np.zeros(SHAPE, "f"), FIXED)
    moving = save("moving.nii", np.zeros(WIDER, "f"), MOVING)
    return parareg.compose("field.nii", "linear.txt", fixed=fixed, moving=moving, output="out")


def boxes():
    labels = np.zeros(SHAPE, "i4")
    labels[1:6, 2:9, 1:8], labels[9:15, 3:13, 4:11] = 7, 2**24 + 1
    return labels


def table(name):
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


def test_a_regions_volume_is_the_integral_of_the_jacobian(bent):
    labels = boxes()
    command("measure", "out", "--fixed-labels", save("a.nii", labels, FIXED), "-o", "a.csv")
    rows = table("a.csv")
    assert [(row["label"], row["unit"]) for row in rows] == [("7", "mm^3"), ("16777217", "mm^3")]
    for row in rows:
        own = DEFORMABLE[labels == int(row["label"])]
        wanted = {
            "fixed_volume": CELL * len(own),
            "moving_volume": CELL * GROWTH * own.sum(),
            "ratio": GROWTH * own.mean(),
            "deformable_ratio": own.mean(),
            "mean_log_jacobian": np.log(GROWTH * own).mean(),
            "voxels": len(own),
            "folds": 0,
            "outside": 0,
        }
        assert {name: float(row[name]) for name in wanted} == pytest.approx(wanted, rel=1e-4)


def test_labels_of_the_moving_side_give_the_same_ratios(bent):
    save("a.nii", boxes(), FIXED)
    bent.warp("a.nii", labels=True, inverse=True, output="b.nii")
    (there,) = parareg.measure(bent, fixed_labels="a.nii", only=[7])
    (back,) = parareg.measure("out", moving_labels="b.nii", only="7")
    assert back["moving_volume"] == pytest.approx(0.99 * (voxels("b.nii") == 7).sum(), rel=1e-5)
    for name in ("ratio", "deformable_ratio", "mean_log_jacobian"):
        assert back[name] == pytest.approx(there[name], abs=0.01)


def test_log_jacobians_with_and_without_the_linear_stage(bent):
    for _ in range(2):  # An export may replace itself.
        command("export", "out", "--to", "log-jacobian", "-o", "out/")
    for name, wanted in (("log", GROWTH * DEFORMABLE), ("deformable_log", DEFORMABLE)):
        found = voxels(f"out/{name}_jacobian.nii.gz")
        np.testing.assert_allclose(found[INNER], np.log(wanted)[INNER], atol=1e-5)
        np.testing.assert_array_equal(bent.image(f"{name}_jacobian", "array"), found)


def test_conserving_keeps_the_integral_both_ways_and_on_any_grid(bent):
    density = np.exp(-np.square(places(WIDER, MOVING) - [2, 0, 1]).sum(axis=-1) / 5)
    save("a.nii", np.stack([density, 2 * density], axis=-1), MOVING)
    finer = oblique((24, 26, 25), (0.7, 0.7, 0.7), (5, 50, -20), centre=(-1, 0, 0))
    save("finer.nii", np.zeros((24, 26, 25), "u1"), finer)
    flags = "--conserve", "--interpolation=cubic"  # A linear one is 0.6% off for so small a spot.
    command("apply", "out", "a.nii", "-o", "b.nii", *flags)
    command("apply", "out", "a.nii", "-o", "c.nii", *flags, "--reference", "finer.nii")
    command("apply", "out", "b.nii", "-o", "d.nii", *flags, "--inverse")
    for name, matrix in (("b.nii", FIXED), ("c.nii", finer), ("d.nii", MOVING)):
        totals = voxels(name).sum(axis=(0, 1, 2)) * abs(np.linalg.det(matrix))
        np.testing.assert_allclose(totals, (5 * np.pi) ** 1.5 * np.array([1, 2]), rtol=0.005)


def test_smooth_labels_are_simpleitks(bent):
    coarse = np.random.default_rng(0).choice([0, 3, 40, 500], (20, 18, 17)).astype("i2")
    save("a.nii", np.kron(coarse, np.ones((2, 2, 2), "i2")), MOVING)
    command("apply", "out", "a.nii", "-o", "b.nii", "--labels", "--interpolation", "smooth")
    field = sitk.ReadImage("out/displacement.nii.gz", sitk.sitkVectorFloat64)
    images = sitk.ReadImage("a.nii"), sitk.ReadImage("fixed.nii")
    theirs = sitk.Resample(*images, sitk.DisplacementFieldTransform(field), sitk.sitkLabelLinear)
    assert voxels("b.nii").dtype == np.int16
    np.testing.assert_array_equal(voxels("b.nii"), sitk.GetArrayFromImage(theirs).T)
    assert (voxels("b.nii") != bent.warp("a.nii", labels=True)).mean() > 0.02


def test_blending_labels_draws_a_warning_and_blending_an_image_none(bent):
    labels, mask = save("a.nii", boxes(), FIXED), save("b.nii", np.uint8(boxes() > 0), FIXED)
    image = save("c.nii", np.uint8(255 * small_pair(3)[0]), FIXED)

    def said(*words):
        return "".join(command("apply", "out", *words, "-o", "d.nii", "--inverse").warnings)

    assert said(labels).count("looks like 2 labels") == 1
    assert "add --labels" in said(labels, "--interpolation=cubic")
    assert "looks like a mask" in said(mask)
    assert not said(mask, "--interpolation=linear") + said(image) + said(labels, "--labels")


def test_a_cohort_with_lean_results_and_names_that_stay_text(comm, folder):
    pair = save_pair(2)
    whole = parareg.register(*pair, output="=whole", **QUICK)
    parareg.register(*pair, output="lean", outputs="log_jacobian", **QUICK)
    logarithm = voxels("lean/log_jacobian.nii.gz")
    np.testing.assert_allclose(logarithm, np.log(whole.jacobian), atol=1e-5)
    assert not Path("=whole/log_jacobian.nii.gz").exists()
    command("measure", "=whole", "lean", "--fixed-labels", "fixed_labels.nii.gz", "-o", "a.csv")
    rows, labels = table("a.csv"), voxels("fixed_labels.nii.gz")
    assert [row["result"] for row in rows] == ["'=whole"] * 3 + ["lean"] * 3
    assert {row["unit"] for row in rows} == {"mm^2"}
    wanted = [whole.jacobian[labels == label].sum() for label in (1, 2, 3)] * 2
    assert [float(row["moving_volume"]) for row in rows] == pytest.approx(wanted, rel=1e-4)


def test_a_sweep_brings_its_labels_and_a_lost_run_keeps_its_row(comm, folder):
    save_pair(2)
    study = """
        [[pairs]]
        name = "{}"
        fixed = "fixed.nii.gz"
        moving = "moving.nii.gz"
        fixed_labels = "fixed_labels.nii.gz"
        moving_labels = "moving_labels.nii.gz"
    """
    options = '[options]\nalign = "none"\nlevels = 1\nmax_iterations = 3\nno_report = true\n'
    once(lambda: Path("cohort.toml").write_text(options + study.format("a") + study.format("b")))
    command("sweep", "cohort.toml")
    once(lambda: shutil.rmtree(max(Path("cohort").rglob("result.h5")).parent))
    assert "there is no result of" in command("measure", "cohort", "-o", "a.csv").err
    rows, labels = table("a.csv"), voxels("fixed_labels.nii.gz")
    assert [row["label"] for row in rows] == ["1", "2", "3", ""]
    sizes = [float(row["moving_volume"]) for row in rows[:3]]
    jacobian = voxels(min(Path("cohort").rglob("jacobian.nii.gz")))
    assert sizes == pytest.approx(np.bincount(labels.ravel(), jacobian.ravel())[1:], rel=1e-4)


def test_regions_beyond_an_image_are_marked_and_bad_input_is_refused(bent):
    labels = save("a.nii", boxes(), FIXED)
    save("wide.nii", np.ones(WIDER, "u1"), MOVING)
    ended = command("measure", "out", "--fixed-labels", "wide.nii", "-o", "a.csv")
    assert "regions reach beyond an image" in ended.err
    seen = CELL * np.prod(SHAPE) / (0.99 * np.prod(WIDER))
    assert float(table("a.csv")[0]["outside"]) == pytest.approx(1 - seen, abs=0.005)
    save("far.nii", boxes(), oblique(SHAPE, centre=(500, 0, 0)))
    save("grey.nii", boxes() / 2, FIXED)
    once(lambda: Path("mine.csv").write_text("subject,age\n"))
    for words, message in {
        "measure out -o b.csv": "give --fixed-labels",
        f"measure out -o b.csv --fixed-labels {labels} --moving-labels {labels}": "give one",
        f"measure out -o b.xlsx --fixed-labels {labels}": "must end in .csv",
        f"measure out -o mine.csv --fixed-labels {labels}": "exists, and would be lost",
        f"measure out gone -o b.csv --fixed-labels {labels}": "gone is no folder",
        f"measure out -o b.csv --fixed-labels {labels} --only 3": "no labels among",
        "measure out -o b.csv --fixed-labels far.nii": "none of the fixed labels lies",
        "measure out -o b.csv --fixed-labels grey.nii": "holds fractions",
        f"apply out {labels} -o b.nii --conserve --labels": "exclude each other",
        f"apply out {labels} -o b.nii --conserve --fill 3": "must be 0 or nan",
        f"apply out {labels} -o b.nii --interpolation smooth": "add --labels",
    }.items():
        (error,) = command(*words.split(), expect=2).errors
        assert re.search(message, error), words
    assert not list(Path().glob("b.*"))
