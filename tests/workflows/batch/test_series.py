"""A series, against the shifts that made it."""

import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import parareg
from parareg.errors import PararegWarning
from parareg.workflows.batch import runner
from parareg.workflows.series.walks import runs_of
from support.cohorts import FEW_STEPS, correlation, middle_shift, shifted
from support.commands import command
from support.images import nifti, once, save, voxels

SHIFTS = np.outer(range(-2, 3), [0.9, -0.6])
FRAMES = [shifted(shift) * 100 * (1 - 0.1 * k) for k, shift in enumerate(SHIFTS)]


@given(st.integers(1, 200), st.integers(0, 199), st.integers(1, 20))
def test_runs_hold_each_other_frame_once_and_lead_outwards(count, anchor, longest):
    runs = runs_of(count, anchor := anchor % count, longest)
    assert sorted([anchor, *(index for run in runs for index in run)]) == list(range(count))
    for run in runs:
        assert 0 < len(run) <= longest
        assert (np.diff(np.abs(np.array(run) - anchor)) == 1).all()


@pytest.mark.mpi
def test_a_stopped_series_goes_on_and_is_corrected_in_its_own_intensities(folder, comm):
    image = nifti(np.stack(FRAMES, -1)[:, :, None])
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 2.5
    once(lambda: image.to_filename("s.nii"))
    told = []
    with pytest.raises(parareg.StoppedError, match="--resume"):
        parareg.series(
            "s.nii", output="out", callback=told.append, stop=lambda: len(told) > 0, **FEW_STEPS
        )
    done = parareg.series("s.nii", output="out", callback=told.append, resume=True, no_report=True)
    assert sorted(each.image for each in comm.bcast(told)) == [0, 1, 2, 3, 4]
    assert done.reference == 2
    assert nibabel.load(done.warped).header["pixdim"][4] == 2.5
    still = voxels(done.warped)
    for k, frame in enumerate(FRAMES):
        assert middle_shift(done.result(k)) == pytest.approx(SHIFTS[k], abs=0.15)
        assert correlation(still[..., k], FRAMES[2]) > 0.995
        assert still[..., k].sum() == pytest.approx(frame.sum(), rel=0.03)
        assert done.rows[k]["motion_mean"] == pytest.approx(np.hypot(*SHIFTS[k]), abs=0.2)
    assert done.result(4).summary["fingerprints"]["start"] == "frame 3"
    assert len(done.result(4).stages) <= len(done.result(3).stages) + 1


def test_a_chain_leads_from_another_image_to_every_frame(folder):
    names = [save(f"={k}.nii", frame).name for k, frame in enumerate(FRAMES[2:])]
    save("first.nii", FRAMES[1])
    flags = "--chain", "--reference=first.nii", "--levels=1", "--max-iterations=4"
    assert "left]" in command("series", *names, "-o", "out", *flags).out
    for k in range(3):
        found = middle_shift(parareg.load(f"out/{k:04}"))
        assert found == pytest.approx(SHIFTS[k + 2] - SHIFTS[1], abs=0.2)
    rows = list(csv.DictReader(Path("out/series.csv").read_text().splitlines()))
    assert [row["image"] for row in rows] == [f"'{name}" for name in names]
    assert Path("out/series.png").stat().st_size > 10_000
    assert "left]" not in command("series", *names, "-o", "out", *flags, "--resume").out
    for words, said in (
        ([*names, *flags], "--overwrite"),
        ([*names[::-1], *flags, "--resume"], "frame 0 differs"),
        ([*names, *flags, "--resume", "--levels=2"], "--levels was 1"),
        (["out/warped.nii.gz", "--overwrite"], "would replace"),
    ):
        assert said in command("series", *words, "-o", "out", expect=2).err


@pytest.mark.mpi
def test_each_group_prepares_the_reference_once(folder, comm, monkeypatch):
    sides, original = [], runner.prepare_image

    def counted(*arguments):
        sides.append(arguments[-1])
        return original(*arguments)

    monkeypatch.setattr(runner, "prepare_image", counted)
    how = {"ranks_per_pair": comm.size, "linear_only": True, "no_report": True}
    done = parareg.series(FRAMES, output="out", **how)
    assert (sides.count("fixed"), sides.count("moving")) == (1, 5)
    assert middle_shift(done.result(4)) == pytest.approx(SHIFTS[4], abs=0.15)


@pytest.mark.mpi
def test_a_further_channel_shows_motion_that_the_first_does_not(folder):
    channels = np.float32([[FRAMES[2] > 10, frame] for frame in FRAMES[1:4]])
    once(lambda: tifffile.imwrite("s.tif", channels, imagej=True, metadata={"axes": "TCYX"}))
    flags = "--channel=0", "--reference=1", "--levels=1", "--max-iterations=8", "--no-report"
    command("series", "s.tif", "-o", "out", *flags, "--also", "s.tif@1", 20, "ssd")
    for k in (0, 2):
        found = middle_shift(parareg.load(f"out/{k:04}"))[::-1]  # Pictures put the column first.
        assert found == pytest.approx(SHIFTS[k + 1], abs=0.3)
    words = "series", "s.tif", "-o", "out", "--resume", "--also", "s.tif@1", 2, "ssd"
    assert "the weight or metric of further pair 1 differs" in command(*words, expect=2).err


@pytest.mark.parametrize("chain", [False, True])
def test_each_frames_own_mask_hides_its_own_artefact(folder, chain):
    frames, masks = np.array([shifted(shift) for shift in SHIFTS[2:]]), np.ones((3, 40, 36), "u1")
    for k, row in enumerate((22, 19, 16)):  # The artefact moves against the body.
        frames[k, row - 4 : row + 4, 13:23] = 4
        masks[k, row - 6 : row + 6, 11:25] = 0
    how = {"reference": 0, "linear_only": True, "align": "rigid", "metric": "ssd", "quiet": True}

    def error(output, **more):
        done = parareg.series(
            list(frames), output=output, chain=chain, no_report=True, **how, **more
        )
        return np.abs(middle_shift(done.result(2)) - SHIFTS[4]).max()

    assert error("masked", masks=list(masks)) < 0.1 < 0.3 < error("plain")


def test_a_series_that_an_earlier_release_began_goes_on_and_says_so(folder):
    told, how = [], {"output": "out", "linear_only": True, "no_report": True}
    with pytest.raises(parareg.StoppedError):
        parareg.series(FRAMES[:3], callback=told.append, stop=lambda: bool(told), **how)
    manifest = json.loads(Path("out/series.json").read_text())
    assert manifest.pop("begun_by") == parareg.__version__
    Path("out/series.json").write_text(json.dumps(manifest))
    with pytest.warns(PararegWarning, match="an earlier release of parareg began this series"):
        parareg.series(FRAMES[:3], callback=told.append, resume=True, **how)
    assert sorted(each.image for each in told) == [0, 1, 2]


@pytest.mark.mpi
@pytest.mark.parametrize("chain", [False, True])
def test_blank_frames_are_kept_and_take_their_neighbours_maps(folder, chain):
    frames = [0 * FRAMES[0], FRAMES[1], FRAMES[2], np.nan * FRAMES[3], FRAMES[4]]
    done = parareg.series(frames, output="out", reference=2, chain=chain, **FEW_STEPS)
    corrected = voxels(done.warped)
    assert not corrected[..., 0].any()
    assert np.isnan(corrected[..., 3]).all()
    assert ["blank" in row["doubts"] for row in done.rows] == [True, False, False, True, False]
    for k, like in enumerate((1, 1, 2, 2, 4)):
        assert middle_shift(done.result(k)) == pytest.approx(SHIFTS[like], abs=0.15)


def test_complex_frames_keep_their_phase(folder):
    frames = [np.complex64(frame * np.exp(0.7j)) for frame in FRAMES[1:3]]
    done = parareg.series(frames, output="out", reference=1, linear_only=True)
    first = np.asarray(nibabel.load(done.warped).dataobj).squeeze()[..., 0]
    np.testing.assert_allclose(np.angle(first[np.abs(first) > 1]), 0.7, atol=1e-4)
    assert correlation(np.abs(first), FRAMES[2]) > 0.995


@pytest.mark.parametrize(("name", "picture"), [("series", "series"), ("template", "rounds")])
def test_resume_on_a_finished_batch_says_so_and_writes_what_is_missing(folder, name, picture):
    words = name, *(save(f"{k}.nii", FRAMES[k]) for k in (1, 2)), "-o", "out", "--linear-only"
    command(*words, "--no-export", "--no-report", *["--rounds=0"] * (name == "template"))
    stored = Path("out/0001/result.h5").read_bytes()
    assert "already finished" in command(*words, "--resume").out
    assert Path("out/0001/result.h5").read_bytes() == stored
    assert voxels("out/0001/warped.nii.gz") == pytest.approx(parareg.load("out/0001").warped)
    assert Path(f"out/{picture}.png").stat().st_size > 10_000


def test_a_plain_stack_of_pictures_keeps_its_type(folder):
    tifffile.imwrite("s.tif", np.uint8(FRAMES[:2]), photometric="minisblack", metadata=None)
    with pytest.warns(PararegWarning, match="planes are the frames"):
        done = parareg.series("s.tif", output="out", reference=0, linear_only=True, no_report=True)
    still = tifffile.imread(done.warped)
    assert (still.dtype, len(still)) == (np.uint8, 2)
    assert correlation(still[1], FRAMES[0]) > 0.995


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("series a.nii", "no time axis"),
        ("series a.nii a.nii --reference 2", "from 0 to 1"),
        ("series a.nii a.nii --reference blank.nii", "blank.nii is constant"),
        ("series a.nii blank.nii --reference 1", "frame 1 is blank"),
        ("series blank.nii blank.nii", "every frame is blank"),
        ("template a.nii a.nii blank.nii", "blank.nii is constant"),
        ("series a.nii a.nii --initial-velocity x", "one pair"),
        ("series a.nii a.nii --also a.nii", "--also names 1 image; give 2"),
        ("series a.nii a.nii --also a.nii a.nii -1", "--also must be IMAGE"),
        ("series a.nii a.nii --also a.nii a.nii --reference a.nii", "no image for a.nii"),
        ("series a.nii a.nii --also a.nii deep.nii", "deep.nii is 3D"),
        ("series a.nii a.nii --masks a.nii blank.nii", "blank.nii is an empty mask"),
        ("series a.nii a.nii --masks a.nii a.nii --moving-mask a.nii", "give only one"),
        ("template a.nii a.nii --masks a.nii", "--masks names 1 image; give 2"),
        ("template a.nii a.nii --also a.nii a.nii 1 labels", "a.nii holds no labels"),
        ("template a.nii part.nii --fixed-mask a.nii", "give each subject its mask"),
        ("template a.nii", "two images"),
        ("template a.nii gone.nii", "gone.nii does not exist"),
        ("template a.nii deep.nii", "deep.nii is 3D"),
        ("template a.nii a.nii --rounds many", "--rounds must"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(folder, words, said):
    save("a.nii", FRAMES[0])
    save("part.nii", FRAMES[0][2:])
    save("blank.nii", 0 * FRAMES[0])
    save("deep.nii", np.stack(FRAMES, -1))
    assert said in command(*words.split(), "-o", "out", expect=2).err
    assert not list(Path("out").glob("[!.]*"))
