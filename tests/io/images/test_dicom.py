"""DICOM as it leaves the scanner."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from parareg import InputError
from parareg.io.images import open_image
from support.devices import decimals, dicom_file, dicom_series, functional_groups, places, speckle
from support.images import once

pytestmark = pytest.mark.usefixtures("folder")
VOLUME = speckle((5, 6, 7))


def values_of(name, comm, **how):
    """In the files' order of axes."""
    return open_image(name, comm, **how).read().gather().T


@settings(max_examples=10)
@given(
    st.integers(0, 999),
    st.sampled_from(["u2", "i2"]),
    st.sampled_from([(1, 0), (1, -1024), (2, 5), (0.37, -3.5)]),
    st.sampled_from(["MONOCHROME2", "MONOCHROME1"]),
)
def test_an_oblique_series_is_what_simpleitk_reads_to_the_last_bit(
    comm, seed, kind, scaling, shown
):
    """Stored runs' fingerprints hold the type and the matrix that SimpleITK gave."""
    turn, folder = Rotation.random(random_state=seed).as_matrix(), "oblique"
    corners = [(3, -8, 20) + 2.5 * k * turn[:, 2] for k in range(5)]
    tags = {"RescaleSlope": scaling[0], "RescaleIntercept": scaling[1], "PixelSpacing": [0.7, 1.3]}
    tags["ImageOrientationPatient"] = decimals(turn.T[:2])
    dicom_series(folder, VOLUME.astype(kind), corners, shown=shown, **tags)
    files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(folder)
    image, first = open_image(folder, comm), sitk.ReadImage(files[0])
    theirs = np.concatenate([sitk.GetArrayFromImage(sitk.ReadImage(file)) for file in files])
    np.testing.assert_array_equal(image.read().gather().T, theirs, strict=True)
    axes = np.reshape(first.GetDirection(), (3, 3)) * first.GetSpacing()
    np.testing.assert_array_equal(image.geometry.matrix[:3, :2], axes[:, :2])
    np.testing.assert_allclose(places(image.geometry)[:, 0, 0].T, corners, atol=1e-5)


@pytest.mark.mpi
def test_a_disc_with_nested_stray_and_doubled_files_gives_its_one_series(comm):
    def burn():
        folder = Path(dicom_series("disc/DICOM/ST0/SE0", VOLUME, name="IM{}", SeriesNumber=3))
        shutil.copy(folder / "IM37", "disc/copy of IM37")
        dicom_series("disc/again", VOLUME[:1], SeriesNumber=3)  # the same slice under a new UID
        sagittal = {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1], "SeriesNumber": 3}
        dicom_series(folder, VOLUME[:1], ImageType=["DERIVED", "X", "LOCALIZER"], **sagittal)
        report = pydicom.dcmread(folder / "IM0")
        report.SOPClassUID = pydicom.uid.BasicTextSRStorage
        del report.PixelData
        report.save_as("disc/report")
        bare = pydicom.dcmread(folder / "IM74")
        bare.preamble, bare.file_meta = None, pydicom.dataset.FileMetaDataset()
        bare.save_as(folder / "IM74", implicit_vr=True, little_endian=True)
        for stray in ("README.TXT", "DICOMDIR", "DICOM/._IM0", "DICOM/.DS_Store"):
            Path("disc", stray).write_bytes(b"not an image")

    once(burn)
    np.testing.assert_array_equal(values_of("disc", comm), VOLUME)
    np.testing.assert_array_equal(values_of("disc/DICOMDIR", comm), VOLUME)


def test_several_series_are_listed_and_each_can_be_named(comm):
    dicom_series("both", VOLUME, name="a{}", SeriesNumber=4, SeriesDescription="T1")
    for echo in (1, 2):
        tags = {"SeriesNumber": 7, "SeriesInstanceUID": "1.7", "EchoNumbers": echo}
        dicom_series("both", VOLUME + echo, name=f"b{echo}-{{}}", **tags)
    with pytest.raises(InputError, match=r"both:/4 \(CT T1, 5 slices.*both:/7.1 .*both:/7.2 "):
        open_image("both", comm)
    np.testing.assert_array_equal(values_of("both:/4", comm), VOLUME)
    np.testing.assert_array_equal(values_of("both:/1.2.3", comm), VOLUME)
    np.testing.assert_array_equal(values_of("both:/7.2", comm), VOLUME + 2)
    with pytest.raises(InputError, match=r"no DICOM series '9'.*both:/4"):
        open_image("both:/9", comm)


@pytest.mark.mpi
def test_each_slice_has_its_own_slope(comm):
    slopes = np.array([1, 2, 0.25, 1, 3])
    once(lambda: dicom_series("pet", VOLUME, RescaleSlope=lambda k: slopes[k], RescaleIntercept=0))
    np.testing.assert_array_equal(values_of("pet", comm), VOLUME * slopes[:, None, None])


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("tilt", "heights", "warning"),
    [
        (0.4, range(9), "tilted gantry"),
        (0, [0, 1, 2, 4, 5, 6, 7, 8], "some may be missing"),
        (-0.3, [0, 2.5, 5, 6, 7, 8], "from 1 to 2.5 mm apart"),
    ],
)
def test_tilted_and_uneven_slices_lie_where_they_were_taken(comm, tilt, heights, warning):
    def ramp(x, y, z):
        return 2000 + 30 * x + 100 * y + 70 * z

    y, x = np.indices((12, 7))
    slices = [np.rint(ramp(x, y + tilt * z, z)).astype("u2") for z in heights]
    once(lambda: dicom_series("ct", slices, [(0, tilt * z, z) for z in heights]))
    image = open_image("ct", comm)
    assert warning in " ".join(image.source.warnings)
    axes = image.geometry.matrix[:3, :3]
    np.testing.assert_allclose(axes, np.diag(axes.diagonal()), atol=1e-9)
    x, y, z = places(image.geometry)
    seen = np.abs(y - tilt * z - 5.5) < 4.5
    assert seen.mean() > 0.5 and (z.min(), z.max()) == pytest.approx((0, 8))
    np.testing.assert_allclose(image.read().gather()[seen], ramp(x, y, z)[seen], atol=1.01)
    assert set(np.unique(values_of("ct", comm, labels=True))) <= {0, *np.unique(slices)}


def test_time_points_are_told_from_a_volume(comm):
    frames = speckle((3, 4, 6, 7))
    for time in (2, 0, 1):
        dicom_series("cine", frames[time], name=f"{9 - time}-{{}}", TriggerTime=40 * time)
    with pytest.raises(InputError, match="time series of 3 frames"):
        open_image("cine", comm)
    image = open_image("cine", comm, series=True)
    np.testing.assert_array_equal([frame.gather().T for frame in image.frames()], frames)
    np.testing.assert_array_equal(image.frame(1).read().gather().T, frames[1])
    assert image.source.frame_seconds == pytest.approx(0.04)
    Path("cine/9-0").unlink()
    with pytest.raises(InputError, match="incomplete time series"):
        open_image("cine", comm, series=True)


def test_an_enhanced_file_places_and_scales_each_frame(comm):
    order = [3, 0, 4, 1, 2]
    own = [
        functional_groups(
            PlanePositionSequence={"ImagePositionPatient": [5 - 2 * k, 1, 2]},
            PixelValueTransformationSequence={"RescaleSlope": k + 1, "RescaleIntercept": -9},
        )
        for k in order
    ]
    shared = functional_groups(
        PixelMeasuresSequence={"PixelSpacing": [0.5, 0.8]},
        PlaneOrientationSequence={"ImageOrientationPatient": [0, 1, 0, 0, 0, -1]},
    )
    groups = {"PerFrameFunctionalGroupsSequence": own, "SharedFunctionalGroupsSequence": [shared]}
    dicom_file("all", VOLUME[order], PixelSpacing=None, ImageOrientationPatient=None, **groups)
    image = open_image("all", comm)
    np.testing.assert_allclose(places(image.geometry)[:, 1, 2, 3], [-1, 1.8, 1])
    scaled = VOLUME * np.arange(1, 6)[:, None, None] - 9
    np.testing.assert_array_equal(image.read().gather().T, scaled)


def test_frames_are_a_film_a_dose_or_a_stack_as_their_tags_say(comm):
    film = open_image(dicom_file("film", VOLUME, FrameTime=50), comm, series=True)
    assert (film.geometry.shape, film.source.frames) == ((7, 6), 5)
    assert film.source.frame_seconds == pytest.approx(0.05)
    tags = {"GridFrameOffsetVector": [0, -3, -6, -9, -12], "ImagePositionPatient": [0, 0, 20]}
    dose = open_image(dicom_file("dose", VOLUME, **tags), comm)
    np.testing.assert_allclose(places(dose.geometry)[2, 0, 0], [8, 11, 14, 17, 20])
    np.testing.assert_array_equal(dose.read().gather().T, VOLUME[::-1])
    assert open_image(dicom_file("nm", VOLUME, SliceThickness=4), comm).geometry.spacing[2] == 4
    assert "how far apart" in open_image(dicom_file("bare", VOLUME), comm).source.warnings[0]


def test_slices_with_no_position_go_by_their_numbers(comm):
    dicom_series("old", VOLUME, ImagePositionPatient=None, SliceThickness=3, AcquisitionNumber=abs)
    image = open_image("old", comm)
    assert image.geometry.spacing[2] == 3 and "no positions" in image.source.warnings[0]
    np.testing.assert_array_equal(image.read().gather().T, VOLUME)


@pytest.mark.parametrize("syntax", [pydicom.uid.RLELossless, pydicom.uid.JPEG2000Lossless])
def test_compressed_colours_keep_their_values(comm, syntax):
    colours = speckle((2, 33, 34, 3), "u1")
    image = open_image(dicom_series("us", colours, shown="RGB", syntax=syntax), comm)
    np.testing.assert_array_equal(image.read(colour=True).gather().T, colours)


@pytest.mark.parametrize("kept", [140, 400, -20])
def test_a_cut_file_in_a_series_is_named(comm, kept):
    last = Path(dicom_series("cut", VOLUME), "47.dcm")
    last.write_bytes(last.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"47\.dcm is truncated"):
        values_of("cut", comm)


def test_a_mosaic_is_refused_and_a_missing_library_names_its_extra(comm, monkeypatch):
    name = dicom_file("a.dcm", VOLUME[0], ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"])
    with pytest.raises(InputError, match=r"mosaic.*dcm2niix"):
        open_image(name, comm)
    dicom_series(".", VOLUME, SeriesNumber=2, SeriesInstanceUID="1.2")
    np.testing.assert_array_equal(values_of(".:/2", comm), VOLUME)
    monkeypatch.setitem(sys.modules, "pydicom", None)
    with pytest.raises(InputError, match=r"parareg\[dicom\]"):
        open_image(name, comm)
