import sys

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

from parareg import InputError
from parareg.analysis.points import transform
from parareg.io import hdf5
from parareg.io.export import write_image
from parareg.io.images import open_image
from parareg.spectral.field import Field, Layout
from support import forms
from support.images import oblique, once, save, voxels

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("folder")]


def speckle(ndim):
    return np.random.default_rng(0).integers(0, 256, (7, 9, 5)[:ndim], np.uint8)


def world_points(geometry):
    return transform(geometry.matrix, np.indices(geometry.shape, float))


@pytest.mark.parametrize(
    ("form", "ndim"),
    [(name, ndim) for name in forms.EXACT for ndim in (2, 3)] + [(n, 2) for n in forms.EXACT_2D],
)
def test_every_form_has_the_same_values_at_the_same_places(comm, form, ndim):
    values = speckle(ndim)
    name = once(lambda: (forms.EXACT | forms.EXACT_2D)[form](values))
    image = open_image(name, comm, spacing=forms.SIDE)
    cells = world_points(image.geometry) / forms.SIDE
    np.testing.assert_allclose(cells, cells.round(), atol=1e-4)
    np.testing.assert_array_equal(image.read().gather(), values[tuple(cells.round().astype(int))])
    assert cells[0].size == values.size


@pytest.mark.parametrize(
    ("form", "warning"),
    [("qform-wins", "take the qform"), ("sform-wins", "take the sform"), ("no-orientation", "LPS")],
)
def test_doubtful_headers_are_read_as_itk_reads_them_with_a_warning(comm, form, warning):
    name = once(lambda: forms.EXACT[form](speckle(3)))
    image, theirs = open_image(name, comm), sitk.ReadImage(name)
    assert warning in "".join(image.source.warnings)
    corner = theirs.TransformIndexToPhysicalPoint((1, 2, 3))
    np.testing.assert_allclose(world_points(image.geometry)[:, 1, 2, 3], corner)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".mgz", ".nrrd", ".mha", ".h5"])
def test_a_written_image_overlays_its_source_in_every_reader(comm, suffix, ndim):
    values = speckle(ndim).astype("i4") + 2**25
    source = open_image(save("in.nii", values, oblique(values.shape)), comm)
    write_image(f"out{suffix}", source.read(), source.geometry)
    again = open_image(f"out{suffix}", comm)
    assert again.geometry.same_grid(source.geometry)
    np.testing.assert_array_equal(again.read().gather(), values)
    if suffix in (".nii", ".nii.gz", ".mgz"):
        matrix = nibabel.load(f"out{suffix}").affine
        np.testing.assert_allclose(matrix, oblique(values.shape), atol=1e-4)
        np.testing.assert_array_equal(voxels(f"out{suffix}").squeeze(), values)
    if suffix not in (".mgz", ".h5"):
        theirs = sitk.ReadImage(f"out{suffix}")
        assert theirs.IsSameImageGeometryAs(sitk.ReadImage("in.nii"), 1e-4, 1e-4)
        np.testing.assert_array_equal(sitk.GetArrayFromImage(theirs).T, values)


@pytest.mark.parametrize(("suffix", "ndim"), [(".png", 2), (".tif", 2), (".tif", 3), (".npy", 3)])
def test_arrays_and_pictures_are_written_unchanged(comm, suffix, ndim):
    values = speckle(ndim).astype("u2") * 200
    source = open_image(values, comm)
    write_image(f"out{suffix}", source.read(), source.geometry)
    np.testing.assert_array_equal(open_image(f"out{suffix}", comm).read().gather(), values)


def test_a_format_that_would_change_values_is_refused(comm):
    source = open_image(speckle(2) - 0.5, comm)
    with pytest.raises(InputError, match="cannot hold float64 values"):
        write_image("out.png", source.read(), source.geometry)


def test_without_simpleitk_the_message_names_the_extra(comm, monkeypatch):
    name = once(lambda: forms.EXACT["nrrd"](speckle(3)))
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    with pytest.raises(InputError, match=r"parareg\[itk\]"):
        open_image(name, comm)


@pytest.mark.parametrize("parallel", [True, False], ids=["parallel", "serial"])
def test_hdf5_is_the_same_from_either_build_and_in_small_calls(comm, folder, monkeypatch, parallel):
    assert hdf5.is_parallel(), "the tests need the parallel h5py that tools/run builds"
    monkeypatch.setattr(hdf5, "is_parallel", lambda: parallel)
    monkeypatch.setattr(hdf5, "_MOST_BYTES_PER_CALL", 40)
    values = np.random.default_rng(1).normal(size=(2, 7, 9, 5))
    field = Field.split(Layout.balanced(comm, values.shape[1:]), values)
    settings = {"attributes": {}, "arrays": {}, "texts": {"note": "é"}, "durable": True}
    hdf5.write_file(folder / "a.h5", comm, {"v": field}, **settings)
    with hdf5.StoredFile(folder / "a.h5", comm) as stored:
        again = stored.field("v", Layout.slabs(comm, values.shape[1:], axis=2))
        assert stored.text("note") == "é"
    np.testing.assert_array_equal(again.gather(), values)
