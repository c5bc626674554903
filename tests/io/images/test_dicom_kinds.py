"""DICOM that is more than a stack: time series, contrasts, mosaics, segmentations and slides."""

import gzip
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

import parareg
from parareg import InputError
from parareg.io.export import write_series
from parareg.io.images import open_image
from support.devices import dicom_file, dicom_series, functional_groups, places, speckle
from support.images import once

pytestmark = pytest.mark.usefixtures("folder")
FRAMES = speckle((4, 6, 7))
HERE = [(0, 0, 0)] * 4


def values_of(name, comm, **how):
    return open_image(name, comm, **how).read(colour=True).gather()


def each_of(*values):
    return lambda index: values[index]


@pytest.mark.parametrize(
    ("tags", "seconds"),
    [
        ({"TriggerTime": each_of(105, 100, 102.5, 97.5)}, None),
        ({"TriggerTime": each_of(105, 100, 102.5, 97.5), "InstanceNumber": lambda k: 9 - k,
          "AcquisitionTime": each_of("120000", "120001", "120002", "120003")}, 1),
        ({"TriggerTime": each_of(0, 30, 60, 90), "InstanceNumber": each_of(3, 1, 4, 2),
          "AcquisitionTime": each_of("120001", "120001", "120000", "120000")}, 0.03),
        ({"AcquisitionTime": each_of("235957.5", "235959.5", "000001.5", "000003.5"),
          "AcquisitionDate": each_of("20251231", "20251231", "20260101", "20260101")}, 2),
        ({"AcquisitionTime": each_of("120000", "120002.4975", "120005", "120007.5025"),
          "RepetitionTime": 2500}, 2.5),
        ({"AcquisitionTime": "120000", "RepetitionTime": 800, "ScanningSequence": "EP"}, 0.8),
        ({"AcquisitionTime": "120000", "RepetitionTime": 4, "ScanningSequence": "GR"}, None),
        ({"FrameReferenceTime": each_of(5e3, 15e3, 50e3, 230e3)}, None),
    ],
    ids=["jitter", "perfusion", "cine", "midnight", "clock", "epi", "spoiled", "uneven"],
)  # fmt: skip
def test_frames_come_in_the_order_taken_and_their_time_is_never_invented(comm, tags, seconds):
    image = open_image(dicom_series("d", FRAMES, HERE, **tags), comm, series=True)
    np.testing.assert_array_equal([frame.gather().T for frame in image.frames()], FRAMES)
    assert image.source.frame_seconds == seconds


def test_a_film_that_states_no_time_has_none():
    found = parareg.info(dicom_file("film", FRAMES, Modality="US"))
    assert (found["frames"], found["frame_seconds"], found["warnings"]) == (4, None, [])


@pytest.mark.parametrize(
    ("tags", "word"),
    [
        ({"ImageType": lambda k: ["ORIGINAL", "PRIMARY", "MP"[k // 2]]}, "phase"),
        ({"ImageType": lambda k: ["DERIVED", "PRIMARY", "DIXON", ("WATER", "FAT")[k // 2]]}, "fat"),
        ({"ComplexImageComponent": lambda k: ("REAL", "IMAGINARY")[k // 2]}, "imaginary"),
        ({"EchoTime": lambda k: (5, 12)[k // 2]}, "TE 12"),
    ],
)
def test_contrasts_at_the_same_positions_are_parts_and_no_time_series(comm, tags, word):
    dicom_series("d", FRAMES, [(0, 0, k % 2) for k in range(4)], **tags)
    (name,) = (name for name, what in parareg.info("d")["parts"].items() if word in what)
    np.testing.assert_array_equal(values_of(name, comm).T, FRAMES[2:])


def test_phase_is_told_by_an_enhanced_files_groups_and_by_ges_private_tag(comm):
    own = [
        functional_groups(
            PlanePositionSequence={"ImagePositionPatient": [0, 0, k % 2]},
            MRImageFrameTypeSequence={"ComplexImageComponent": ("MAGNITUDE", "PHASE")[k // 2]},
        )
        for k in range(4)
    ]
    dicom_file("e.dcm", FRAMES, PerFrameFunctionalGroupsSequence=own, ComplexImageComponent="MIXED")
    dicom_series("ge", FRAMES, [(0, 0, k % 2) for k in range(4)], Manufacturer="GE MEDICAL SYSTEMS")
    for path in Path("ge").iterdir():
        one = pydicom.dcmread(path)
        one.private_block(0x43, "GEMS_PARM_01", True).add_new(0x2F, "SS", one.InstanceNumber // 3)
        one.save_as(path)
    for given in ("e.dcm", "ge"):
        (name,) = (name for name, what in parareg.info(given)["parts"].items() if "phase" in what)
        np.testing.assert_array_equal(values_of(name, comm).T, FRAMES[2:])


@pytest.mark.mpi
def test_a_siemens_mosaic_is_unpacked_as_nibabel_unpacks_it(comm):
    sample = Path(nibabel.__file__).parent / "nicom/tests/data/siemens_dwi_0.dcm.gz"
    with gzip.open(sample) as file:
        scan = pydicom.dcmread(file)
    scan.PixelData = speckle((scan.Rows, scan.Columns)).tobytes()
    once(lambda: scan.save_as("mosaic.dcm"))
    with warnings.catch_warnings(action="ignore"):
        from nibabel.nicom.dicomwrappers import wrapper_from_data
    theirs, image = wrapper_from_data(scan), open_image("mosaic.dcm", comm)
    np.testing.assert_array_equal(image.read().gather(), theirs.get_data().swapaxes(0, 1))
    np.testing.assert_allclose(image.geometry.matrix, theirs.affine[:, [1, 0, 2, 3]], atol=1e-3)


def test_a_grid_of_united_imaging_is_unpacked_or_refused_by_name(comm):
    volumes = speckle((2, 6, 4, 5))  # Five slices lie in two rows of three, and one tile is spare.
    pictures = volumes.reshape(2, 2, 3, 4, 5).swapaxes(2, 3).reshape(2, 8, 15)
    dicom_series("d", pictures, HERE, ImageType=["ORIGINAL", "PRIMARY", "M", "VFRAME"])
    with pytest.raises(InputError, match=r"United Imaging mosaic.*dcm2niix"):
        open_image("d", comm, series=True)
    slices = [pydicom.Dataset() for _ in range(5)]
    for index, each in enumerate(slices):
        each.ImagePositionPatient = [1, 2, 20 - 3 * index]
    for path in Path("d").iterdir():
        one = pydicom.dcmread(path)
        one.private_block(0x65, "Image Private Header", True).add_new(0x51, "SQ", slices)
        one.save_as(path)
    image = open_image("d", comm, series=True)
    np.testing.assert_array_equal([f.gather().T for f in image.frames()], volumes[:, 4::-1])
    np.testing.assert_allclose(places(image.geometry)[:, 0, 0, 1], [1, 2, 11])


def segmentation(masks, kind):
    """highdicom's file of (plane, row, column, segment) masks, on sagittal slices 2.5 mm apart."""
    import highdicom
    from pydicom.sr.codedict import codes

    tags = dict.fromkeys(["PatientID", "PatientName", "StudyID", "AccessionNumber"], "a^b")
    tags |= dict.fromkeys(["PatientBirthDate", "PatientSex", "StudyDate", "StudyTime"], "")
    tags |= {"StudyInstanceUID": "1.2", "FrameOfReferenceUID": "1.3", "SliceThickness": 2.5}
    tags |= {"ImageOrientationPatient": [0, 1, 0, 0, 0, -1], "PixelSpacing": [0.5, 0.8]}
    corners = [(7 - 2.5 * k, 1, 2) for k in range(len(masks))]
    scans = map(
        pydicom.dcmread,
        Path(dicom_series("ct", speckle(masks.shape[:3]), corners, **tags)).iterdir(),
    )
    described = [
        highdicom.seg.SegmentDescription(number, name, codes.SCT.Organ, codes.SCT.Liver, "MANUAL")
        for number, name in enumerate(["liver", "lesion"], 1)
    ]
    made = highdicom.seg.Segmentation(
        sorted(scans, key=lambda each: each.InstanceNumber), masks, kind, described,
        "1.4", 2, "1.5", 1, "maker", "model", "1", "1",
    )  # fmt: skip
    made.save_as("seg.dcm")


def two_segments(dtype="u1"):
    masks = np.zeros((9, 5, 7, 2), dtype)
    masks[[0, 1, 6], :3, :4, 0] = masks[[1, 8], 3:, 2:, 1] = 1
    return masks


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["BINARY", "FRACTIONAL", "LABELMAP"])
def test_segments_keep_their_numbers_and_omitted_slices_are_empty(comm, kind):
    once(lambda: segmentation(two_segments(), kind))
    image = open_image("seg.dcm", comm, labels=True)
    assert image.geometry.same_grid(open_image("ct", comm).geometry)
    np.testing.assert_array_equal(image.read().gather().T, two_segments() @ (1, 2))
    assert not image.source.warnings


@pytest.mark.mpi
def test_segments_that_overlap_are_channels_which_keep_their_names(comm):
    masks = two_segments()
    masks[6, 1, 1, 1] = 1
    once(lambda: segmentation(masks, "BINARY"))
    image = open_image("seg.dcm", comm, labels=True)
    legend = image.source.legend
    assert legend.channels == ("liver", "lesion")
    write_series("a.seg.nrrd", image.frames(colour=True), 1, image.geometry, None, legend)
    written = sitk.ReadImage("a.seg.nrrd")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(written), masks * (1, 2))
    assert written.GetMetaData("Segment1_Name") == "lesion"


def test_segments_that_overlap_are_not_scored_by_the_first_alone():
    segmentation(np.ones((3, 5, 7, 2), "u1"), "BINARY")
    np.savetxt("same.txt", np.eye(4))
    same = parareg.compose("same.txt", fixed="ct", moving="ct", transform_convention="lps")
    with pytest.raises(InputError, match="2 channels, as segments that overlap do"):
        same.evaluate("seg.dcm", "seg.dcm")


def test_pixels_that_no_decoder_can_unpack_are_not_called_damaged(comm):
    one = pydicom.dcmread(dicom_file("a.dcm", FRAMES[0], syntax=pydicom.uid.RLELossless))
    one.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLossless
    one.save_as("a.dcm")
    with pytest.raises(InputError, match=r"^no installed decoder .* JPEG Lossless"):
        values_of("a.dcm", comm)


def test_fractions_stay_fractions(comm):
    masks = two_segments("f4") * np.float32([0.2, 1])
    segmentation(masks, "FRACTIONAL")
    np.testing.assert_allclose(values_of("seg.dcm", comm).T, masks, atol=1e-6)


def test_a_segment_in_one_slice_of_a_volume_stays_3d(comm):
    masks = np.zeros((5, 5, 7, 2), "u1")
    masks[2, 1:3, 2:4, 1] = 1
    segmentation(masks, "BINARY")
    image = open_image("seg.dcm", comm, ndim=3)
    np.testing.assert_array_equal(image.read().gather().T, masks[1:4] @ (1, 2))
    np.testing.assert_allclose(places(image.geometry)[0, 0, 0], [4.5, 2, -0.5])
    assert open_image("seg.dcm", comm, ndim=2).geometry.shape == (7, 5)


@pytest.mark.parametrize(
    ("tag", "value", "words"),
    [
        ("SegmentationType", "HEIGHTMAP", "of the type HEIGHTMAP"),
        ("SegmentSequence", [], "no segment that it lists"),
        ("TotalPixelMatrixColumns", 70, "segmentation of a whole slide"),
    ],
)
def test_other_segmentations_are_refused_by_name(comm, tag, value, words):
    segmentation(two_segments(), "BINARY")
    one = pydicom.dcmread("seg.dcm")
    one.update({tag: value} | ({"TotalPixelMatrixRows": 50} if value == 70 else {}))
    one.save_as("seg.dcm")
    with pytest.raises(InputError, match=words):
        open_image("seg.dcm", comm)


def slide(name, pictures, side=0.001, kept=None, **tags):
    """`pictures` are (optical path and focal plane, row, column[, colour]), cut into 8x6 tiles."""
    height, width = pictures.shape[1:3]
    padded = np.pad(pictures, [(0, 0), (0, 8), (0, 6), (0, 0)][: pictures.ndim])
    corners = [(r, c) for r in range(0, height, 8) for c in range(0, width, 6)]
    corners = corners if kept is None else [corners[index] for index in kept]
    tiles = np.array([each[r : r + 8, c : c + 6] for each in padded for r, c in corners])
    measures = {"PixelSpacing": [side, side], "SpacingBetweenSlices": 0.004}
    stated = {
        "SOPClassUID": pydicom.uid.VLWholeSlideMicroscopyImageStorage,
        "TotalPixelMatrixColumns": width,
        "TotalPixelMatrixRows": height,
        "DimensionOrganizationType": "TILED_FULL" if kept is None else "TILED_SPARSE",
        "SharedFunctionalGroupsSequence": [functional_groups(PixelMeasuresSequence=measures)],
    }
    names = [f"{axis}PositionInTotalImagePixelMatrix" for axis in ("Row", "Column")]
    stated["PerFrameFunctionalGroupsSequence"] = kept and [
        functional_groups(PlanePositionSlideSequence={names[0]: r + 1, names[1]: c + 1})
        for r, c in corners
    ]
    shown = "RGB" if pictures.ndim == 4 else "MONOCHROME2"
    once(lambda: dicom_file(name, tiles, shown, **stated | tags))
    return name


@pytest.mark.mpi
def test_a_slide_is_the_finest_of_its_levels_and_the_others_can_be_named(comm):
    picture = speckle((1, 20, 16, 3), "u1")
    slide("s/a", picture[:, ::2, ::2], 0.002, syntax=pydicom.uid.RLELossless)
    slide("s/b", picture)
    slide("s/c", speckle((1, 30, 30, 3), "u1"), ImageType=["ORIGINAL", "PRIMARY", "LABEL"])
    np.testing.assert_array_equal(values_of("s", comm).T, picture[0])
    np.testing.assert_array_equal(values_of("s:/0.1", comm).T, picture[0, ::2, ::2])
    for level in ("s", "s/a"):
        np.testing.assert_allclose(
            places(open_image(level, comm).geometry).mean((1, 2)), [8e-3, 0.01]
        )


@pytest.mark.mpi
def test_a_slide_may_have_channels_focal_planes_or_gaps(comm):
    stack = speckle((2, 3, 11, 13))
    slide("z", stack.reshape(6, 11, 13), NumberOfOpticalPaths=2, TotalPixelMatrixFocalPlanes=3)
    np.testing.assert_array_equal(values_of("z", comm), stack.transpose(0, 3, 2, 1))
    picture = speckle((1, 16, 12, 3), "u1")
    slide("sparse", picture, kept=[3, 0, 2])
    picture[0, :8, 6:] = 255
    np.testing.assert_array_equal(values_of("sparse", comm).T, picture[0])


@pytest.mark.parametrize(
    ("tags", "words"),
    [
        ({"TotalPixelMatrixRows": 99}, "not the tiles of one picture"),
        ({"kept": [0, 1, 1]}, "not the tiles of one picture"),
        ({"TotalPixelMatrixRows": 90000}, "give a coarser level"),
    ],
)
def test_a_slide_that_cannot_be_put_together_is_refused(comm, tags, words):
    with pytest.raises(InputError, match=words):
        open_image(slide("s", speckle((1, 16, 12), "u1"), **tags), comm)
