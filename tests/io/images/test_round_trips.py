"""One image in every format, axis order, unit and type has the same values at the same places."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

from parareg.io.export import write_image
from parareg.io.images import open_image
from parareg.prepare.notes import Notes
from parareg.prepare.worlds import in_one_world
from support.devices import decimals, dicom_series, ome_zarr, places, speckle
from support.images import LPS, nifti, once

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("folder")]
SIDES = np.array([0.5, 0.8, 2.0])  # millimetres along x, y and z
UNITS = {"millimeter": 1, "micrometer": 1e-3, "meter": 1e3}


def turned(values, order):
    """The values with their axes in another order, and the LPS matrix that undoes it."""
    order = [axis for axis in order if axis < values.ndim]
    return values.transpose(order), np.diag([*SIDES, 1])[:, [*order, *range(values.ndim, 4)]]


def as_nifti(values, order, unit):
    values, matrix = turned(values, order)
    image = nifti(values, LPS @ np.diag([1 / UNITS[unit]] * 3 + [1]) @ matrix)
    image.header.set_xyzt_units({"millimeter": "mm", "micrometer": "micron"}.get(unit, unit))
    return image.to_filename("in/a.nii.gz") or "in/a.nii.gz"


def as_itk(name):
    def write(values, order, _):
        values, matrix = turned(values, order)
        image, axes = sitk.GetImageFromArray(values.T), matrix[: values.ndim, : values.ndim]
        image.SetSpacing(axes.sum(axis=0))
        image.SetDirection(np.sign(axes).ravel())
        return sitk.WriteImage(image, name) or name

    return write


def as_mgz(values, order, _):
    values, matrix = turned(values.astype("f4"), order)
    return (
        nibabel.MGHImage(np.atleast_3d(values), LPS @ matrix).to_filename("in/a.mgz") or "in/a.mgz"
    )


def as_dicom(values, order, _):
    values, matrix = turned(values.astype("u2"), order)
    slices = np.atleast_3d(values).T
    tags = {"ImageOrientationPatient": decimals(np.sign(matrix[:3, :2].T))}
    tags["PixelSpacing"] = decimals(matrix.sum(axis=0)[1::-1])
    return dicom_series("in", slices, np.outer(range(len(slices)), matrix[:3, 2]), **tags)


def as_zarr(version):
    def write(values, order, unit):
        order = [axis for axis in order if axis < values.ndim]
        axes, scale = ["xyz"[axis] for axis in order], SIDES[order] / UNITS[unit]
        return ome_zarr("in/a.zarr", values.transpose(order), axes, scale, 0, unit, version)

    return write


def as_imagej(values, _, unit):
    x, y, z = SIDES / UNITS[unit]
    notes = {"axes": "ZYX"[-values.ndim :], "spacing": z, "unit": unit}
    stored = values.T.astype("f4")
    tifffile.imwrite("in/a.tif", stored, imagej=True, resolution=(1 / x, 1 / y), metadata=notes)
    return "in/a.tif"


def as_ome_tiff(values, _, unit):
    notes = {"axes": "ZYX"[-values.ndim :]}
    for axis, side in zip("XYZ", SIDES / UNITS[unit], strict=True):
        short = {"millimeter": "mm", "micrometer": "µm", "meter": "m"}[unit]
        notes |= {f"PhysicalSize{axis}": side, f"PhysicalSize{axis}Unit": short}
    tifffile.imwrite("in/a.tif", values.T, ome=True, metadata=notes, compression="zlib")
    return "in/a.tif"


SOURCES = {
    "nifti": as_nifti,
    "nrrd": as_itk("in/a.nrrd"),
    "metaimage": as_itk("in/a.mhd"),
    "mgz": as_mgz,
    "dicom": as_dicom,
    "zarr-0.4": as_zarr("0.4"),
    "zarr-0.5": as_zarr("0.5"),
    "imagej": as_imagej,
    "ome-tiff": as_ome_tiff,
}
TARGETS = [".nii", ".nii.gz", ".mgz", ".nrrd", ".mha", ".h5", ".ome.zarr"]


def same_at_each_place(name, values, comm):
    """Beside an image with a place, a TIFF's voxel sizes count."""
    placed = open_image(nifti(values, LPS @ np.diag([*SIDES, 1])), comm)
    image, _ = in_one_world(open_image(name, comm), placed, Notes(comm, quiet=True))
    cells = (places(image.geometry).T / SIDES[: values.ndim]).T
    np.testing.assert_allclose(cells, cells.round(), atol=1e-3)
    assert cells[0].size == values.size
    np.testing.assert_array_equal(image.read().gather(), values[tuple(cells.round().astype(int))])
    return image


@pytest.mark.parametrize("source", SOURCES)
@settings(max_examples=5)
@given(
    st.sampled_from([(7, 6, 5), (7, 6)]),
    st.permutations(range(3)),
    st.sampled_from(list(UNITS)),
    st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8"]),
    st.sampled_from(TARGETS),
)
def test_what_a_library_wrote_is_read_and_written_again(comm, source, shape, order, unit, kind, to):
    values = speckle(shape, kind)
    once(lambda: shutil.rmtree("in", ignore_errors=True) or Path("in").mkdir())
    image = same_at_each_place(once(lambda: SOURCES[source](values, order, unit)), values, comm)
    is_upright = image.geometry.x_is_last or list(order) == [0, 1, 2]  # TIFF has no orientation
    for name in (f"in/b{to}", *["in/b.tif", "in/b.ome.tif"] * is_upright):
        write_image(name, image.read(), image.geometry)
        same_at_each_place(name, values, comm)
