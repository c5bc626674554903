"""Stacks with channels, voxel sizes and pyramids, from `register` to `apply`."""

from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from PIL import Image

import parareg
from parareg import InputError
from parareg.io.transforms import write_affine
from parareg.settings import limits
from parareg.settings.tuning import images as tuning
from support.commands import command
from support.devices import ome_zarr, speckle
from support.images import QUICK, once, save, small_pair, voxels

pytestmark = pytest.mark.usefixtures("folder")
UNMOVED = {"align": "none", "max_iterations": 0, "levels": 1, "no_report": True, "quiet": True}
STACK = (6000 * small_pair(3)[0]).astype("u2")[:22]


def imagej(name, values, step=1.0, pixel=1.0, axes="ZYX", unit="um", **notes):
    notes = {"axes": axes, "spacing": step, "unit": unit} | notes
    tifffile.imwrite(name, values, imagej=True, resolution=(1 / pixel,) * 2, metadata=notes)
    return name


def shifted(comm, fixed, moving, by, **options):
    """The map under which a fixed point lies `by` further, in the units of users' transforms."""
    matrix = np.eye(len(by) + 1)
    matrix[:-1, -1] = by
    write_affine(Path("shift.txt"), matrix, comm)
    options = {"align": "none", "linear_only": True, "no_report": True} | options
    return parareg.register(fixed, moving, output="out", initial_transform="shift.txt", **options)


def test_voxel_sizes_match_two_stacks_whose_fields_and_points_stay_in_pixels():
    pair = imagej("f.tif", STACK, 0.5, 0.25), imagej("m.tif", STACK[::2], 1000, 250, unit="nm")
    result = parareg.register(*pair, output="out", **UNMOVED)
    np.testing.assert_array_equal(tifffile.imread("out/warped.tif")[::2], STACK[::2])
    with tifffile.TiffFile("out/warped.tif") as written:
        assert written.imagej_metadata["spacing"] == 0.5
        assert written.pages.first.resolution == (4, 4)
    np.testing.assert_allclose(voxels("out/jacobian.nii.gz"), 1, atol=1e-5)

    field = sitk.ReadImage("out/displacement.nii.gz", sitk.sitkVectorFloat64)
    assert field.GetSpacing() == (1, 1, 1)
    np.testing.assert_allclose(result.displacement[:, 8, 5, 3], (0, 0, -4), atol=1e-5)
    for theirs in (
        sitk.DisplacementFieldTransform(field),
        sitk.ReadTransform("out/linear_transform.mat"),
    ):
        assert theirs.TransformPoint((3, 5, 8)) == pytest.approx((3, 5, 4), abs=1e-5)
    np.testing.assert_allclose(result.warp_points([3, 5, 4]), (3, 5, 8), atol=1e-5)
    np.testing.assert_allclose(result.inverse_displacement[:, 4, 5, 3], (0, 0, 4), atol=1e-5)

    for start in ("out/linear_transform.mat", "out/displacement.nii.gz", "out"):
        again = parareg.register(*pair, initial_transform=start, **UNMOVED)
        np.testing.assert_allclose(again.displacement, result.displacement, atol=1e-3)
    twice = parareg.compose("out", "out/inverse_displacement.nii.gz", fixed="f.tif", moving="f.tif")
    np.testing.assert_allclose(twice.displacement[:, :-1], 0, atol=1e-4)


def test_square_pixels_of_one_size_keep_the_fingerprints_of_bare_pixels():
    plane = STACK[11]
    tifffile.imwrite("bare.tif", plane)
    bare, sized = (
        parareg.register(name, name, output=name[0], **UNMOVED)
        for name in ("bare.tif", imagej("sized.tif", plane, pixel=0.3, axes="YX"))
    )
    assert sized.summary["fingerprints"] == bare.summary["fingerprints"]
    assert parareg.info("s/warped.tif")["voxel_size"] == pytest.approx([0.3, 0.3])
    assert Path("s/warped.png").exists()


def test_one_channel_drives_and_all_are_carried(comm):
    channels = np.stack([speckle(STACK.shape), STACK], axis=1)
    imagej("f.tif", channels, axes="ZCYX", Labels=["noise", "DAPI"] * len(STACK))
    imagej("m.tif", channels[:, ::-1], axes="ZCYX")
    with pytest.raises(InputError, match=r"--channel, from 0 \(noise\), 1 \(DAPI\)"):
        parareg.register("f.tif", "m.tif")
    result = shifted(comm, "f.tif", "m.tif", (2, 0, 0), channel="DAPI,0")
    np.testing.assert_array_equal(result.warped[..., :-2], STACK[..., 2:])
    command("apply", "out", "f.tif", "-o", "w.tif")
    np.testing.assert_array_equal(
        tifffile.imread("w.tif")[..., :-2], channels[..., 2:], strict=True
    )
    assert parareg.info("w.tif")["channels"] == ["noise", "DAPI"]
    command("apply", "out", "f.tif", "-o", "w.nii")
    np.testing.assert_allclose(voxels("w.nii").T[1, ..., :-2], STACK[..., 2:])
    assert "cannot hold 2 channels" in command("apply", "out", "f.tif", "-o", "w.mha", expect=2).err
    command("report", "out", "-o", "again.png")


@pytest.mark.parametrize("shape", [(20, 20), (20, 17)])
def test_beside_a_nifti_image_a_picture_has_x_along_its_columns(comm, shape):
    values = speckle(shape, "u1")
    Image.fromarray(values.T).save("a.png")
    Image.fromarray(np.uint8(values.T > 9)).save("mask.png")
    result = shifted(comm, save("a.nii", values), "a.nii", (2, 0), fixed_mask="mask.png")
    np.testing.assert_array_equal(result.warp("a.png", labels=True)[:-2], values[2:])
    result.warp("a.nii", labels=True, output="w.png")
    np.testing.assert_array_equal(
        sitk.GetArrayFromImage(sitk.ReadImage("w.png")).T[:-2], values[2:]
    )


def test_an_array_beside_a_picture_has_its_rows_and_columns():
    values = np.uint8(250 * small_pair(2)[0])
    Image.fromarray(values).save("a.png")
    np.testing.assert_array_equal(parareg.register("a.png", values, **UNMOVED).warped, values)


def test_a_pyramid_is_registered_on_a_coarse_level_and_carried_on_its_finest(comm, monkeypatch):
    monkeypatch.setitem(tuning.SERVING_CELLS, 3, 16)
    values = speckle((32, 34, 36))
    ome_zarr("a.zarr", values, scale=2, offset=5, unit="micrometer", version="0.5", chunk=32)
    result = shifted(
        comm, "a.zarr", "a.zarr", (0.006, 0, 0), fixed_mask=values > 0, no_report=False
    )
    assert result.warped.shape == zarr.open("out/warped.ome.zarr")["0"].shape == (16, 17, 18)
    command("apply", "out", "a.zarr", "-o", "w.zarr")
    np.testing.assert_array_equal(zarr.open("w.zarr")["0"][..., :-3], values[..., 3:])
    np.testing.assert_array_equal(result.warp(values, labels=True)[..., :-3], values[..., 3:])
    command("report", "out", "-o", "again.png")
    assert "replace an input" in command("apply", "out", "w.zarr:/0", "-o", "w.zarr", expect=2).err
    finer = shifted(comm, "a.zarr", "a.zarr", (0, 0, 0), resolution=0.7, overwrite=True)
    assert finer.warped.shape == values.shape


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:.*no position of its own")
@pytest.mark.parametrize("kind", ["nearest", "linear", "cubic"])
@pytest.mark.parametrize("factor", [np.float32(1), np.complex64(1 + 2j)])
def test_an_image_warped_in_pieces_is_the_one_warped_whole(monkeypatch, kind, factor):
    result = parareg.register(*small_pair(2), **QUICK)
    values = np.pad(speckle((2, 90, 86), "f4"), ((0, 0), (2, 2), (2, 2)), constant_values=7)
    values[0, 40, 40] = np.nan
    once(lambda: ome_zarr("a.zarr", values * factor, "cyx", chunk=64))
    how = {"interpolation": kind, "reference": np.zeros((141, 135))}
    whole = result.warp("a.zarr", **how)
    monkeypatch.setattr(limits, "MOST_VOXELS_AT_ONCE", 4000)
    monkeypatch.setattr("parareg.io.images.ome_zarr_writer.CHUNK", {2: 48})
    monkeypatch.setattr("parareg.io.images.Image.frames", None)
    result.warp("a.zarr", output="w.zarr", **how)
    np.testing.assert_allclose(zarr.open("w.zarr")["0"][...], np.moveaxis(whole, -1, 0), atol=1e-3)


@pytest.mark.mpi
@pytest.mark.filterwarnings("ignore:.*no position of its own")
@pytest.mark.parametrize(
    ("count", "how"),
    [
        (2, {"conserve": True}),
        (2, {"vectors": True, "convention": "voxel"}),
        (3, {"tensors": True, "convention": "voxel"}),
        (2, {"labels": True, "interpolation": "smooth"}),
    ],
    ids=["conserve", "vectors", "tensors", "labels"],
)
def test_densities_directions_and_smooth_labels_are_the_same_in_pieces(monkeypatch, count, how):
    result = parareg.register(*small_pair(2), **QUICK)
    values = np.random.default_rng(0).integers(1, 4, (count, 94, 90)).astype("f4")
    values[::2] += 3  # This makes the diagonal of a tensor outweigh the rest.
    once(lambda: ome_zarr("a.zarr", values, "cyx", chunk=64))
    how = how | {"reference": np.zeros((141, 135))}
    whole = result.warp("a.zarr", **how)
    monkeypatch.setattr(limits, "MOST_VOXELS_AT_ONCE", 4000)
    monkeypatch.setattr("parareg.io.images.ome_zarr_writer.CHUNK", {2: 48})
    monkeypatch.setattr("parareg.io.images.Image.frames", None)
    result.warp("a.zarr", output="w.zarr", **how)
    assert whole.any(axis=-1).mean() > 0.9
    np.testing.assert_allclose(zarr.open("w.zarr")["0"][...], np.moveaxis(whole, -1, 0), atol=1e-3)
