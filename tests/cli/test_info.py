"""parareg info."""

import json

import nibabel
import numpy as np
import pytest

import parareg
from support.commands import command
from support.devices import dicom_series, ome_zarr, speckle
from support.images import QUICK, oblique, save, small_pair

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.mpi
def test_a_medical_image_is_described_as_nibabel_sees_it():
    values = speckle((5, 6, 7), "f4")
    values[0, 0, 0] = np.nan
    matrix = oblique(values.shape, degrees=(0, 0, 25))
    found = json.loads(command("info", save("a.nii", values, matrix), "--json").out)
    assert found == parareg.info("a.nii")
    assert (
        found["orientation"] == "".join(nibabel.aff2axcodes(matrix)) + ", oblique by 25.0 degrees"
    )
    assert found["voxel_size"] == pytest.approx([1.1, 0.9, 1.4])
    measured = {"min": np.nanmin(values), "mean": np.nanmean(values), "max": np.nanmax(values)}
    assert found["values"] == [pytest.approx({"type": "float32", "not_finite": 1} | measured)]
    assert "1.1 x 0.9 x 1.4 mm, from its header" in command("info", "a.nii").out


def test_a_microscopes_file_shows_its_channels_and_frames_but_cannot_steer_the_terminal():
    how = {"unit": "micrometer", "names": ["DAPI", "\x1b[2J"], "scale": [500, 1, 2, 0.5, 0.5]}
    printed = command("info", ome_zarr("a.zarr", speckle((3, 2, 4, 5, 6)), "tczyx", **how)).out
    for part in (
        "4x5x6 (z, y, x)",
        "2 x 0.5 x 0.5 micrometer",
        "3, 0.5 s apart",
        "0 (DAPI), 1 (?[2J)",
    ):
        assert part in printed


def test_several_series_are_listed_and_a_bad_file_is_refused():
    for number in (4, 7):
        tags = {"SeriesNumber": number, "SeriesInstanceUID": f"1.{number}"}
        dicom_series("both", speckle((3, 5, 6)), name=f"{number}-{{}}", **tags)
    assert list(parareg.info("both")["parts"]) == ["both:/4", "both:/7"]
    assert "both:/7  CT, 3 slices of 6x5" in command("info", "both").out
    assert "no DICOM series '5'" in command("info", "both:/5", expect=2).err
    assert "does not exist" in command("info", "nothing.nii", expect=2).err


def test_a_result_is_summed_up():
    result = parareg.register(*small_pair(2), output="out", **QUICK)
    assert parareg.info("out")["jacobian"] == result.summary["jacobian"]
    assert f"after {result.summary['iterations']} iterations" in command("info", "out").out
    parareg.compose("out", "out", output="twice", quiet=True)
    assert "composed of out, out" in command("info", "twice").out
