"""Bad input: exit 2 on every rank and one message, under a cap on memory and on time."""

import faulthandler
import gzip
import resource
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from support.commands import command, launch
from support.images import LPS, nifti, once, save_pair, small_pair

FIXED = small_pair(3)[0]
WHOLE = nifti(FIXED).to_bytes()


def claiming(*shape):
    return WHOLE[:42] + struct.pack("<3h", *shape) + WHOLE[48:]


def picture(suffix):
    Image.fromarray(np.uint8(255 * small_pair(2)[0])).save(f"whole{suffix}")
    return Path(f"whole{suffix}").read_bytes()


FILES = {
    "missing.nii": (None, "does not exist; check the path"),
    "empty.nii.gz": (b"", "is empty"),
    "cut.nii": (WHOLE[:-100], "is truncated"),
    "cut.nii.gz": (gzip.compress(WHOLE)[:-100], "is truncated"),
    "noise.nii": (bytes(range(256)) * 4, "is not a NIfTI file"),
    "noise.h5": (bytes(range(256)) * 4, "truncated, damaged or of another format"),
    "page.nii.gz": (b"<!DOCTYPE html><title>Sign in</title>", "is a web page"),
    "notes.doc": (b"text", "no format that parareg reads"),
    "constant.nii": (nifti(np.ones_like(FIXED)).to_bytes(), "is constant"),
    "nan.nii": (nifti(np.nan * FIXED).to_bytes(), "holds only NaN"),
    "series.nii": (nifti(np.stack([FIXED] * 3, -1)).to_bytes(), "time series of 3 frames"),
    "slice.nii": (nifti(FIXED[..., 9]).to_bytes(), "give two slices or two volumes"),
    "far.nii": (nifti(FIXED, LPS + 500 * np.eye(4, k=3)).to_bytes(), "do not overlap"),
    "boast.nii": (claiming(2000, 2000, 2000), "more than the file holds"),
    "boast.nii.gz": (gzip.compress(claiming(300, 300, 300)), "more than the file holds"),
    "vast.nii": (claiming(30000, 30000, 30000), "beyond the limit"),
}
FLAGS = {
    "--beta-v -1": "--beta-v must be a number above 0",
    "--beta-w nan": "--beta-w must be a number",
    "--levels 2.5": "--levels must be a whole number",
    "--metric cc": "--metric must be one of auto, ssd, lncc, unsigned, mi",
    "--metric mi --optimizer newton": "use lbfgs",
    "--jacobian-bounds 1.2 2": "0 < LO < 1 < HI",
    "--incompressible --beta-w 1": "give only one",
    "--process-grid 64x64": "the largest that works is",
    "--time-steps 1 --preset paper": "--time-steps 1 is too small",
    "--memory 0.01": "no number of ranks would do",
    "--fixed-mask blank.nii": "blank.nii is an empty mask",
    "--initial-transform none.mat": "none.mat does not exist",
    "--initial-velocity nowhere": "nowhere holds no result.h5",
    "-o blank.nii/out": "cannot write to the output folder blank.nii/out",
    "--beta 1": "unrecognized arguments",
}


@pytest.fixture
def capped(folder):
    """200 MB more than is in use, and 30 s, after which the process ends and takes the rest."""
    save_pair(3)
    before = resource.getrlimit(resource.RLIMIT_AS)
    if (usage := Path("/proc/self/statm")).exists():
        used = int(usage.read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 200_000_000, before[1]))
    faulthandler.dump_traceback_later(30, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()
    resource.setrlimit(resource.RLIMIT_AS, before)


def refusal(*words):
    (error,) = command("register", "-o", "out", "--align=none", *words, expect=2).errors
    assert not Path("out/result.h5").exists()
    return error


@pytest.mark.mpi
@pytest.mark.usefixtures("capped")
@pytest.mark.parametrize("name", FILES)
def test_a_bad_file_is_named_with_its_cause(name):
    content, cause = FILES[name]
    once(lambda: content is None or Path(name).write_bytes(content))
    for pair in ((name, "moving.nii.gz"), ("fixed.nii.gz", name)):
        error = refusal(*pair)
        assert name in error
        assert cause in error


@pytest.mark.mpi
@pytest.mark.usefixtures("capped")
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif"])
def test_a_truncated_picture_is_refused(suffix):
    once(lambda: Path(f"cut{suffix}").write_bytes(picture(suffix)[:-200]))
    assert f"cut{suffix} is truncated" in refusal(f"whole{suffix}", f"cut{suffix}")


@pytest.mark.mpi
@pytest.mark.usefixtures("capped")
@pytest.mark.parametrize("flags", FLAGS)
def test_a_bad_option_is_named_with_its_remedy(flags):
    once(lambda: nifti(0 * FIXED).to_filename("blank.nii"))
    assert FLAGS[flags] in refusal("fixed.nii.gz", "moving.nii.gz", *flags.split())


@pytest.mark.usefixtures("folder")
def test_mpirun_passes_the_exit_code_on():
    (error,) = launch(2, "register", "a.nii", "b.nii", "-o", "out", expect=2).errors
    assert "a.nii does not exist" in error


def test_a_launcher_of_another_mpi_is_detected(monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "4")
    assert "started 4 processes, but MPI sees 1" in command("demo", expect=2).errors[0]
    assert "another MPI" in command("doctor", expect=1).out
