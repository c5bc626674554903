"""Python's image objects and arrays go in, and the same kind comes out."""

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import zarr

import parareg
from parareg import InputError
from parareg.io.images import open_image
from support.devices import speckle
from support.images import QUICK, nifti, oblique, save, small_pair

pytestmark = pytest.mark.usefixtures("folder")


def read_with_ants(name):
    return pytest.importorskip("ants").image_read(name)


READERS = {"nibabel": nibabel.load, "SimpleITK": sitk.ReadImage, "ANTsPy": read_with_ants}


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("library", READERS)
def test_an_image_object_is_its_file_and_comes_back_as_its_kind(library, ndim):
    for name, values, turn in zip(("f.nii", "m.nii"), small_pair(ndim), (25, 30), strict=True):
        save(name, values, oblique(values.shape, degrees=(10, -15, turn)))
    fixed, moving = map(READERS[library], ("f.nii", "m.nii"))
    result = parareg.register(fixed, moving, **QUICK | {"max_iterations": 0})
    result.warp("m.nii", output="theirs.nii")
    warped = result.warp(moving)
    assert type(warped) is type(moving)
    if library == "SimpleITK":
        sitk.WriteImage(warped, "ours.nii")
    else:
        warped.to_filename("ours.nii")
    ours, theirs = map(sitk.ReadImage, ("ours.nii", "theirs.nii"))
    assert ours.IsSameImageGeometryAs(sitk.ReadImage("f.nii"), 1e-4, 1e-4)
    np.testing.assert_allclose(*map(sitk.GetArrayFromImage, (ours, theirs)), atol=1e-4)


def test_nibabels_scaling_and_a_changed_affine_count(comm):
    stored = nifti(speckle((5, 6, 7), "i2"))
    stored.header.set_slope_inter(0.25, 3)
    stored.to_filename("a.nii")
    loaded = nibabel.load("a.nii")
    loaded.affine[2, 3] = 40
    image = open_image(loaded, comm)
    np.testing.assert_array_equal(image.read().gather(), loaded.get_fdata())
    assert image.geometry.matrix[2, 3] == 40


def test_colours_and_series_of_simpleitk_come_back_so():
    colours = sitk.GetImageFromArray(speckle((20, 24, 3), "u1"), isVector=True)
    warped = parareg.register(colours, colours, **QUICK).warp(colours)
    np.testing.assert_array_equal(*map(sitk.GetArrayFromImage, (warped, colours)), strict=True)
    series = sitk.GetImageFromArray(speckle((2, 12, 13, 14), "f4"), isVector=False)
    warped = parareg.register(series[..., 0], series[..., 0], **QUICK).warp(series)
    np.testing.assert_allclose(*map(sitk.GetArrayFromImage, (warped, series)), atol=1e-3)


@pytest.mark.parametrize(
    ("shape", "kind", "how", "grid"),
    [
        ((20, 24, 3), "u1", {}, (20, 24)),
        ((20, 24, 4), "u1", {"spacing": (1, 2)}, (20, 24)),
        ((20, 24, 4), "u1", {"spacing": (1, 1, 2)}, (20, 24, 4)),
        ((20, 24, 3), "f4", {}, (20, 24, 3)),
        ((5, 20, 24), "f4", {"channel_axis": 0, "channel": 4}, (20, 24)),
        ((12, 2, 13, 14), "u2", {"channel_axis": -3, "quiet": True}, (12, 13, 14)),
    ],
)
def test_an_arrays_channels_are_told_from_its_slices(shape, kind, how, grid):
    values = speckle(shape, kind)
    result = parareg.register(values, values, **QUICK | how | {"max_iterations": 0})
    assert result.fixed.shape == grid
    np.testing.assert_allclose(result.warp(values), values, atol=1e-3)


@pytest.mark.mpi
def test_a_lazy_array_is_asked_only_for_a_ranks_own_block(comm):
    values, asked = speckle((24, 6, 7)), []

    class Lazy:
        shape, dtype = values.shape, values.dtype

        def __getitem__(self, box):
            asked.append(values[box].size)
            return values[box]

    field = open_image(Lazy(), comm).read()
    np.testing.assert_array_equal(field.gather(), values)
    assert sum(asked) == field.values.size


def test_the_arrays_of_h5py_and_zarr_are_read_and_other_objects_refused(comm):
    values = speckle((5, 6, 7))
    with h5py.File("a.h5", "w") as file:
        file["image"] = values
        for given in (file["image"], "a.h5:/image", zarr.array(values), values.tolist()):
            np.testing.assert_array_equal(open_image(given, comm).read().gather(), values)
    with pytest.raises(InputError, match="must be a path, an array, or an image of nibabel"):
        open_image({"image": values}, comm)
