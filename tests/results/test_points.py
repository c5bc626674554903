"""apply and evaluate on points, through a known affine map between two oblique grids."""

import json
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import parareg
from support import transforms
from support.commands import command
from support.images import oblique, once, save, small_pair
from support.points import FLIP, FORMS, written

MAP = transforms.transform("affine", np.random.default_rng(0), 3)
FIXED = np.random.default_rng(1).uniform(-4, 4, (4, 3))
MOVING = transforms.moved(MAP, FIXED)


@pytest.fixture(autouse=True)
def result(folder):
    for name, values, turn in zip(("f.nii", "m.nii"), small_pair(3), (10, 70), strict=True):
        save(name, values, oblique(values.shape, degrees=(turn, 5, -turn), centre=(0, 0, 0)))
    once(lambda: sitk.WriteTransform(MAP, "map.tfm"))
    options = {"align": "none", "linear_only": True, "no_export": True}
    return parareg.register("f.nii", "m.nii", output="out", initial_transform="map.tfm", **options)


def indices(name, points):
    image = sitk.ReadImage(name)
    return np.array([image.TransformPhysicalPointToContinuousIndex(p) for p in points.tolist()])


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:overflow")  # meshio's guess at whether an STL file is binary
def test_every_form_comes_back_as_itself_and_names_its_convention(comm):
    for form in FORMS[:: 1 if comm.size == 1 else 5]:  # rank 0 alone reads and writes
        given, wanted = MOVING, FIXED
        if form.in_indices:
            given, wanted = indices("m.nii", given), indices("f.nii", wanted)
        source = once(lambda form=form, given=given: written(form, given))
        said = command("apply", "out", source, "-o", f"moved/{source}").out
        assert "Read 4 points in " in said
        assert form.said in said, form.name
        np.testing.assert_allclose(
            form.read("moved" / source), wanted, atol=1e-4, err_msg=form.name
        )


@pytest.mark.mpi
def test_another_form_or_a_contrary_ras_is_refused():
    once(lambda: Path("a.txt").write_text("point\n1\n1 2 3\n"))
    assert "own form" in command("apply", "out", "a.txt", "-o", "b.fcsv", expect=2).errors[0]
    (error,) = command("apply", "out", "a.txt", "-o", "b.txt", "--ras", expect=2).errors
    assert "a.txt is not in RAS" in error


@pytest.mark.mpi
def test_no_message_holds_more_than_a_chunk_of_points(result, monkeypatch):
    """MPI counts in 32 bits, so a message's size must not grow with the points."""
    sizes, call = [], parareg.spectral.sampler.Sampler.__call__
    monkeypatch.setattr("parareg.results.points.POINTS_PER_MESSAGE", 7)
    monkeypatch.setattr(
        "parareg.spectral.sampler.Sampler.__call__",
        lambda self, points: sizes.append(points.shape[1]) or call(self, points),
    )
    fixed = np.random.default_rng(2).uniform(-4, 4, (30, 3))
    np.testing.assert_allclose(result.warp_points(transforms.moved(MAP, fixed)), fixed, atol=1e-4)
    assert len(sizes) == 5
    assert max(sizes) <= 7
    assert result.warp_points(np.empty((0, 3))).shape == (0, 3)
    np.testing.assert_allclose(result.warp_points(MOVING[0]), FIXED[0], atol=1e-4)


@pytest.mark.mpi
def test_the_landmark_error_before_and_after(result):
    by_name, missed = {form.name: form for form in FORMS}, MOVING.copy()
    missed[3, 1] += 2
    fixed = once(lambda: written(by_name["system-RAS.fcsv"], FIXED))
    moving = once(lambda: written(by_name["napari.csv"], indices("m.nii", missed)))
    words = ["evaluate", "out", "--fixed-points", fixed, "--moving-points", moving]
    scores = json.loads(command(*words, "--json").out)
    errors = scores["landmarks"]
    assert (scores["union"], errors["count"], errors["unit"]) == (None, 4, "mm")
    np.testing.assert_allclose(
        errors["before"]["each"], np.linalg.norm(missed - FIXED, axis=1), atol=1e-4
    )
    after = [errors["after"][key] for key in ("mean", "median", "max")]
    assert after == pytest.approx([0.5, 0, 2], abs=1e-4)
    assert "after: mean 0.5," in command(*words).out
    in_ras = result.evaluate(fixed_points=FIXED * FLIP, moving_points=missed * FLIP, ras=True)
    assert in_ras["landmarks"]["after"]["max"] == pytest.approx(2, abs=1e-4)
    assert "give both" in command(*words[:4], expect=2).errors[0]
    with pytest.raises(parareg.InputError, match="4 points in the fixed points and 3 in"):
        result.evaluate(fixed_points=FIXED, moving_points=MOVING[:3])
