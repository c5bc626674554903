"""What a notebook or a prompt sees of parareg."""

import base64
import io
import re
import sys
from dataclasses import fields

import nibabel
import nitransforms
import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image

import parareg
from parareg.workflows import progress
from support.images import QUICK, oblique, save_pair, small_pair

pytestmark = pytest.mark.usefixtures("folder")
AT_REST = QUICK | {"max_iterations": 0}


def test_dir_lists_the_functions_and_help_every_option():
    assert set(parareg.__all__) <= set(dir(parareg))
    for function in (parareg.register, parareg.series, parareg.template):
        named = set(re.findall(r"^ +(\w+): ", function.__doc__, re.MULTILINE))
        assert {each.name for each in fields(parareg.Options)} | {"ranks"} <= named


def test_a_result_shows_its_match_its_doubts_and_its_picture():
    result = parareg.register(*small_pair(2), **QUICK)
    result.summary["doubts"] = ["<b>odd</b>"]
    assert f"{result.summary['match']['after']:.2f} after" in repr(result)
    assert "1 doubt>" in repr(result)
    page = result._repr_html_()
    assert "&lt;b&gt;odd" in page
    picture = base64.b64decode(re.search(r'base64,([^"]+)', page)[1])
    assert Image.open(io.BytesIO(picture)).width > 1000
    result.save("out")
    assert "<img" not in parareg.load("out")._repr_html_()  # The arrays were not kept.


def test_a_long_call_shows_progress_only_in_a_notebook(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    parareg.register(*small_pair(2), **QUICK)
    assert capsys.readouterr().out == ""
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    parareg.register(*small_pair(2), quiet=True, **QUICK)
    assert capsys.readouterr().out == ""
    parareg.register(*small_pair(2), **QUICK)
    assert "\rLevel 1 of 1, iteration" in capsys.readouterr().out
    parareg.series(list(small_pair(2)), output="out", **QUICK)
    assert "\rRegistered 1 of 2" in capsys.readouterr().out


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("name", ["warped", "jacobian", "displacement", "inverse_displacement"])
def test_an_image_of_a_result_is_what_its_library_reads_from_the_file(name, ndim):
    paths = save_pair(ndim, matrix=oblique(small_pair(ndim)[0].shape))
    result = parareg.register(*map(sitk.ReadImage, paths), output="out", **QUICK)
    ours, read = result.image(name), sitk.ReadImage(f"out/{name}.nii.gz")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(ours), sitk.GetArrayFromImage(read))
    for part in ("GetOrigin", "GetSpacing", "GetDirection"):
        assert getattr(ours, part)() == pytest.approx(getattr(read, part)(), abs=1e-4)
    ours, read = parareg.load("out").image(name), nibabel.load(f"out/{name}.nii.gz")
    np.testing.assert_array_equal(ours.get_fdata(), read.get_fdata(), strict=True)
    np.testing.assert_allclose(ours.affine, read.affine, atol=1e-4)
    np.testing.assert_array_equal(result.image(name, "array"), getattr(result, name))


def itk_affine(matrix):
    return sitk.AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())


@pytest.mark.mpi
def test_an_initial_transform_may_be_a_matrix_or_an_object():
    paths, flip = save_pair(3), np.diag([-1, -1, 1, 1])
    matrix = np.eye(4) + np.array(
        [[0, 0.05, 0.02, 1], [-0.04, 0, 0, -0.5], [0, 0.03, 0, 0.7], [0] * 4]
    )
    for given, more in (
        (matrix, {}),
        (matrix.tolist(), {}),
        (flip @ matrix @ flip, {"transform_convention": "ras"}),
        (itk_affine(matrix), {}),
        (nitransforms.Affine(flip @ matrix @ flip), {}),
    ):
        found = parareg.register(*paths, initial_transform=given, **AT_REST, **more).linear
        np.testing.assert_allclose(found, matrix, atol=1e-9)
    for given, said in (
        (np.eye(3), "4 by 4"),
        (np.diag([1, 1, 0, 1]), "inverted"),
        ({}, "a Result"),
    ):
        with pytest.raises(parareg.InputError, match=said):
            parareg.register(*paths, initial_transform=given)


@pytest.mark.mpi
def test_an_initial_transform_may_be_a_result_or_a_field_of_simpleitk():
    paths = save_pair(2, matrix=oblique(small_pair(2)[0].shape))
    first = parareg.register(*paths, **QUICK)
    field = sitk.DisplacementFieldTransform(first.image("displacement", "SimpleITK"))
    for given in (first, field):
        second = parareg.register(*paths, initial_transform=given, **AT_REST)
        np.testing.assert_allclose(second.displacement, first.displacement, atol=1e-3)
