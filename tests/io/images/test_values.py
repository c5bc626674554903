"""The time between frames, phases, and the several maps of one file survive reading and writing."""

import gzip
import struct
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr

import parareg
from parareg import InputError
from parareg.io.export import write_series
from parareg.io.images import open_image
from parareg.io.transforms import write_affine
from support.devices import places, speckle
from support.images import LPS, nifti, once, save, voxels

pytestmark = pytest.mark.usefixtures("folder")
SHAPE = (9, 8, 7)
SERIES = speckle((*SHAPE, 3), "f4")


def copy(source, target, comm, **how):
    image = open_image(source, comm, series=True, **how)
    frames, stated = image.frames(colour=True, phase=True), image.source
    write_series(target, frames, stated.frames, image.geometry, stated.frame_seconds, stated.legend)
    return target


@pytest.fixture
def shift(comm, folder):
    """A result under which each voxel takes the value of its neighbour along x."""
    grid = save("grid.nii", SERIES[..., 0])
    write_affine(folder / "shift.txt", np.eye(4) + np.eye(4, k=3), comm)
    return parareg.compose("shift.txt", fixed=grid, moving=grid)


def timed(name, step, unit):
    image = nifti(SERIES)
    image.header["pixdim"][4] = step
    image.header.set_xyzt_units("mm", unit)
    once(lambda: image.to_filename(name))
    return name


def stated_seconds(name):
    """As each format's own library reads it."""
    if name.endswith(".mgz"):
        return nibabel.load(name).header["tr"] / 1000 or None
    if name.endswith(".ome.tif"):
        pixels = tifffile.xml2dict(tifffile.tiffcomment(name))["OME"]["Image"]["Pixels"]
        return pixels.get("TimeIncrement")
    if name.endswith(".tif"):
        with tifffile.TiffFile(name) as tiff:
            return tiff.imagej_metadata.get("finterval")
    if name.endswith(".zarr"):
        (image,) = zarr.open_group(name).attrs["multiscales"]
        scale = image["datasets"][0]["coordinateTransformations"][0]["scale"][0]
        return scale if image["axes"][0].get("unit") == "second" else None
    header = nibabel.load(name).header
    assert (header.get_xyzt_units()[1] == "sec") == bool(header["pixdim"][4])
    return header["pixdim"][4] or None


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["a.mgz", "a.tif", "a.ome.tif", "a.zarr"])
@pytest.mark.parametrize(
    ("step", "unit", "seconds"), [(2500, "msec", 2.5), (1, "sec", 1), (1, "unknown", None)]
)
def test_the_time_between_frames_is_kept_or_left_unset(comm, name, step, unit, seconds):
    assert stated_seconds(copy(timed("in.nii", step, unit), name, comm)) == seconds
    assert stated_seconds(copy(name, "back.nii", comm)) == seconds


@pytest.mark.parametrize(("step", "unit"), [(2500, "unknown"), (40, "hz"), (800, "msec")])
def test_nifti_keeps_its_fourth_axis_as_it_was_stated(comm, shift, step, unit):
    given = timed("in.nii", step, unit)
    for image in (nibabel.load(copy(given, "out.nii", comm)), shift.warp(nibabel.load(given))):
        assert (image.header["pixdim"][4], image.header.get_xyzt_units()[1]) == (step, unit)
    assert (parareg.info(given)["frame_seconds"] is None) == (unit == "hz")


def test_objects_and_itks_files_keep_their_time(shift):
    bold = nibabel.MGHImage(SERIES, LPS)
    bold.header["tr"] = 1500
    assert shift.warp(bold).header["tr"] == 1500
    series = sitk.GetImageFromArray(SERIES.T, isVector=False)
    series.SetSpacing((1, 1, 1, 0.75))
    assert shift.warp(series).GetSpacing()[3] == 0.75
    for name in ("a.mha", "a.nrrd"):
        sitk.WriteImage(series, name)
        assert parareg.info(name)["frame_seconds"] == 0.75
    np.save("a.npy", SERIES)
    assert parareg.info("a.npy")["frame_seconds"] is None


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["a.nii.gz", "a.tif", "a.zarr", "a.npy", "a.h5"])
def test_complex_values_keep_their_phase(comm, name):
    values = (SERIES[..., 0] * np.exp(1j * SERIES[..., 1])).astype("c8")
    values[0, 0, 0] = np.nan
    copy(copy(save("in.nii", values), name, comm), "back.nii", comm)
    np.testing.assert_array_equal(voxels("back.nii"), values, strict=True)
    np.testing.assert_array_equal(open_image("in.nii", comm).read().gather(), np.abs(values))


def test_a_format_with_no_complex_values_says_so(comm):
    values = (SERIES[..., 0] + 1j).astype("c8")
    sitk.WriteImage(sitk.GetImageFromArray(values.T), "in.nrrd")
    np.testing.assert_array_equal(voxels(copy("in.nrrd", "a.nii", comm)), values)
    for name in ("a.mgz", "a.nrrd", "a.mha"):
        with pytest.raises(InputError, match=r"cannot hold complex values; write one of \.nii"):
            copy("in.nrrd", name, comm)


@pytest.mark.mpi
def test_afnis_sub_bricks_are_warped_one_by_one(comm, shift):
    bucket = SERIES[:, :, :, None]
    shift.warp(save("stats.nii.gz", bucket), output="out.nii")
    np.testing.assert_allclose(voxels("out.nii")[:-1], bucket[1:], atol=1e-4, strict=True)
    both = speckle((*SHAPE, 2, 3))
    image = open_image(save("both.nii.gz", both), comm, series=True)
    np.testing.assert_array_equal(image.frame(1).channel(2).read().gather(), both[..., 1, 2])


@pytest.mark.parametrize(
    ("intent", "axes", "words"),
    [(1007, (1, 3), "vectors.*compose"), (1005, (1, 6), "tensors"), (1234, (1, 2), "intent 1234"),
     (2006, (3,), "warp of FSL's"), (1007, (3,), "vectors"), (0, (1, 1, 2), "has the axes")],
)  # fmt: skip
def test_values_that_belong_together_are_refused_by_name(comm, intent, axes, words):
    image = nifti(speckle((*SHAPE, *axes), "f4"))
    image.header["intent_code"] = intent
    image.to_filename("a.nii")
    with pytest.raises(InputError, match=words):
        open_image("a.nii", comm, series=True)


def listed_nrrd(name, volumes, *lines, kind="list"):
    header = [
        "NRRD0004", "type: unsigned char", "dimension: 4", "space: left-posterior-superior",
        f"sizes: {len(volumes)} 9 8 7", "space directions: none (1,0,0) (0,1,0) (0,0,1)",
        f"kinds: {kind} domain domain domain", "encoding: raw", "space origin: (0,0,0)", *lines,
    ]  # fmt: skip
    content = "\n".join([*header, "\n"]).encode() + volumes.tobytes("F")
    once(lambda: Path(name).write_bytes(content))
    return name


@pytest.mark.mpi
def test_slicers_layers_are_warped_one_by_one_and_keep_their_segments(shift):
    layers = speckle((3, *SHAPE), "u1") % 2  # Three layers of bytes must not pass for colours.
    lines = [
        f"Segment{index}_{key}:={value}"
        for index, name in enumerate(["liver", "vein", "lesion"])
        for key, value in (("Name", name), ("Layer", index), ("Extent", "1 2 1 2 1 2"))
    ]
    given = listed_nrrd("in.seg.nrrd", layers, *lines)
    assert parareg.info(given)["channels"] == ["liver", "vein", "lesion"]
    shift.warp(given, labels=True, output="out.seg.nrrd")
    written = sitk.ReadImage("out.seg.nrrd")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(written).T[:, :-1], layers[:, 1:])
    assert written.GetMetaData("Segment2_Name") == "lesion"
    assert written.GetMetaData("Segment2_Extent") == "0 8 0 7 0 6"


def test_slicers_sequence_is_a_series_and_tensors_are_refused(comm):
    frames = speckle((3, *SHAPE), "u1")
    name = listed_nrrd("a.seq.nrrd", frames, 'units: "ms" "" "" ""', "axis 0 index values:=0 40 80")
    image = open_image(name, comm, series=True)
    np.testing.assert_array_equal([frame.gather() for frame in image.frames()], frames)
    assert image.source.frame_seconds == 0.04
    with pytest.raises(InputError, match="of the kind covariant-vector"):
        open_image(listed_nrrd("b.nrrd", frames, kind="covariant-vector"), comm)
    flat = b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 9 8 7\nkinds: domain domain time\n"
    Path("c.nrrd").write_bytes(flat + b"encoding: raw\n\n" + frames[0].tobytes())
    with pytest.raises(InputError, match="time among its first three axes"):
        open_image("c.nrrd", comm)


def test_mgz_is_read_by_its_intent(comm):
    raw = nibabel.MGHImage(SERIES[..., 0], LPS).to_bytes()
    for intent in (1, 0xFFFF, 3, 77):
        marked = struct.pack(">i", intent << 8 | 1) + raw[4:]
        Path(f"{intent}.mgz").write_bytes(gzip.compress(marked))
    for name in ("1.mgz", "65535.mgz"):
        np.testing.assert_array_equal(open_image(name, comm).read().gather(), SERIES[..., 0])
    for name, words in (("3.mgz", "a warp of FreeSurfer's"), ("77.mgz", "the intent 77")):
        with pytest.raises(InputError, match=words):
            open_image(name, comm)


@pytest.mark.mpi
def test_a_sheared_volume_lies_where_its_header_says(comm):
    ras = np.array([[1, 0.2, -0.3, 5], [0, -1.2, 0.25, 7], [0.1, 0, 1.5, -3], [0, 0, 0, 1]])
    cells = np.moveaxis(np.indices(SHAPE), 0, -1)
    ramp = (nibabel.affines.apply_affine(ras, cells) @ (3, 5, 7)).astype("f4")
    once(lambda: nibabel.MGHImage(ramp, ras).to_filename("a.mgz"))
    assert "sheared" in open_image("a.mgz", comm).source.warnings[0]
    square = open_image(copy("a.mgz", "a.nii", comm), comm)
    assert not square.source.warnings
    world = np.moveaxis(places(square.geometry), 0, -1) * (-1, -1, 1)
    stored = nibabel.affines.apply_affine(np.linalg.inv(ras), world)
    seen = ((stored > -1e-3) & (stored < np.subtract(SHAPE, 0.999))).all(axis=-1)
    assert seen.sum() > 0.7 * ramp.size
    np.testing.assert_allclose(voxels("a.nii")[seen], world[seen] @ (3, 5, 7), atol=1e-2)
    assert set(open_image("a.mgz", comm, labels=True).read().gather().flat) <= {0, *ramp.flat}


@pytest.mark.parametrize("spacing", [(1, 1e6), (1e-6, 1), (2, 5e-5, 5e-5)])
def test_a_wrong_unit_on_one_axis_is_refused(spacing):
    image = speckle((20,) * len(spacing))
    with pytest.raises(InputError, match="give all sizes in one unit"):
        parareg.register(image, image, spacing=spacing)
