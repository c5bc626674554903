"""apply and evaluate, on a map that is a known shift."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import parareg
from parareg.io.transforms import write_affine
from support.commands import command
from support.images import LPS, once, save, save_pair, small_pair, voxels

pytestmark = pytest.mark.mpi
SHAPE = small_pair(3)[0].shape


@pytest.fixture(autouse=True)
def shifted(comm, folder):
    """In out/: a fixed point lies 2 mm, or voxels, further along x in the moving image."""
    write_affine(folder / "shift.txt", np.eye(4) + 2 * np.eye(4, k=3), comm)
    options = {"align": "none", "linear_only": True, "no_export": True}
    return parareg.register(*save_pair(3), output="out", initial_transform="shift.txt", **options)


def test_labels_stay_exact_both_ways():
    labels = np.random.default_rng(0).choice([1, 2**24 + 1, 2**40 + 1], SHAPE)
    command("apply", "out", save("a.nii", labels), "-o", "b.nii.gz", "--labels")
    command("apply", "out", "b.nii.gz", "-o", "c.nii", "--labels", "--inverse", "--fill", 7)
    np.testing.assert_array_equal(voxels("b.nii.gz")[:-2], labels[2:])
    np.testing.assert_array_equal(voxels("c.nii")[2:], labels[2:])
    assert (voxels("b.nii.gz")[-2:] == 0).all()
    assert (voxels("c.nii")[:2] == 7).all()


@pytest.mark.parametrize(("kind", "error"), [("nearest", 0.51), ("linear", 1e-4), ("cubic", 0.1)])
def test_a_ramp_on_one_grid_is_carried_onto_another(kind, error):
    coarse, fine = (LPS @ np.diag([*sides, 1]) for sides in ((1, 3, 2), (0.7, 0.5, 1)))
    ramp = save("ramp.nii", np.indices((30, 9, 13), "f")[0], coarse)
    reference = save("reference.nii", np.zeros((25, 8, 9), "u1"), fine)
    command("apply", "out", ramp, "-o", "b.nii", "--reference", reference, "--interpolation", kind)
    np.testing.assert_allclose(voxels("b.nii"), 0.7 * np.indices((25, 8, 9))[0] + 2, atol=error)


def test_a_series_is_carried_frame_by_frame_and_ct_is_filled_with_air():
    series = np.stack([1000 * k * small_pair(3)[0] - 1024 for k in (1, 2, 3)], axis=-1)
    command("apply", "out", save("a.nii.gz", series), "-o", "b.nii.gz")
    np.testing.assert_allclose(voxels("b.nii.gz")[:-2], series[2:], atol=0.01)
    assert (voxels("b.nii.gz")[-2:] == -1024).all()


@pytest.mark.parametrize(
    ("flags", "rows"),
    [
        ([], ["=a;3,500000;6,000000;7,000000;0", "b;-7,500000;-6,000000;7,000000;1"]),
        (["--inverse"], ["=a;7,500000;6,000000;7,000000;0", "b;-3,500000;-6,000000;7,000000;1"]),
        (["--ras"], ["=a;7,500000;6,000000;7,000000;1", "b;-3,500000;-6,000000;7,000000;0"]),
    ],
)
def test_points_go_the_way_of_their_image_and_are_flagged_outside(flags, rows):
    once(lambda: Path("a.csv").write_text("id;X;Y;Z\n=a;5,5;6;7\nb;-5,5;-6;7\n"))
    ended = command("apply", "out", "a.csv", "-o", "b.csv", *flags)
    assert Path("b.csv").read_text().splitlines() == ["id;X;Y;Z;outside", *rows]
    assert "1 of 2 points lie outside" in ended.err


def test_a_colour_picture_keeps_its_colours(comm, folder):
    colours = np.random.default_rng(0).integers(0, 255, (20, 30, 3), np.uint8)
    once(lambda: Image.fromarray(colours).save("a.png"))
    write_affine(folder / "right.txt", np.eye(3) + 2 * np.eye(3, k=2), comm)
    flags = ["--align=none", "--linear-only", "--initial-transform=right.txt", "--no-report"]
    command("register", "a.png", "a.png", "-o", "flat", *flags)
    command("apply", "flat", "a.png", "-o", "b.png")
    np.testing.assert_array_equal(np.asarray(Image.open("b.png"))[:, :-2], colours[:, 2:])


def test_overlap_measures_of_worked_boxes():
    fixed, moving = np.zeros((2, *SHAPE), "u1")
    fixed[4:8, :5, :5], moving[7:13, :5, :5] = 1, 1  # moved, the second spans rows 5 to 10
    fixed[15, 10, 10], moving[15, 15, 15] = 2, 3
    files = ["--fixed-labels", save("a.nii", fixed), "--moving-labels", save("b.nii", moving)]
    scores = json.loads(command("evaluate", "out", *files, "--json").out)
    names = ("dice", "jaccard", "false_positive", "false_negative")
    for when, values in (
        ("before", (0.2, 1 / 9, 5 / 6, 3 / 4)),
        ("after", (0.6, 3 / 7, 0.5, 0.25)),
    ):
        assert scores["labels"]["1"][when] == pytest.approx(dict(zip(names, values, strict=True)))
    assert [scores["labels"][k]["missing_from"] for k in "123"] == [None, "moving", "fixed"]
    assert scores["union"]["after"]["dice"] == pytest.approx(150 / 252)
    assert scores["det_f"] == pytest.approx({"min": 1, "mean": 1, "max": 1}, abs=1e-5)
    assert "missing from the moving labels" in command("evaluate", "out", *files).out


def test_the_papers_protocol_finds_a_shifted_box_whole(shifted):
    fixed = np.zeros(SHAPE, "u1")
    fixed[6:14, 5:15, 5:15] = 4
    union = shifted.evaluate(fixed, np.roll(fixed, 2, 0), protocol="paper")["union"]
    assert union["before"]["dice"] == pytest.approx(0.75, abs=0.02)
    assert union["after"]["dice"] == 1
