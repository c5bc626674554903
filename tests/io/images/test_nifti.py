"""Our own reading and writing of NIfTI headers, against nibabel and SimpleITK."""

import os
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from parareg import InputError
from parareg.io import nifti_fields as fields
from parareg.io.images import open_image
from support import forms
from support.devices import places, speckle
from support.images import nifti, oblique

pytestmark = pytest.mark.usefixtures("folder")
VOLUME = speckle((5, 6, 7), "i2")
turns = st.integers(0, 10**6).map(
    lambda seed: Rotation.random(random_state=seed)
) | st.sampled_from(list(Rotation.create_group("O")))


@settings(max_examples=150)
@given(turns, st.sampled_from([1, -1]))
def test_the_qform_is_nibabels_to_the_last_bit(turn, handedness):
    matrix = np.eye(4)
    matrix[:3] = np.c_[turn.as_matrix() * [0.7, 1.3, 2.9 * handedness], [5, -60.1, 7]]
    theirs = nibabel.Nifti1Header()
    theirs.set_data_shape(VOLUME.shape)
    theirs.set_qform(matrix, 1)
    record = fields.record_of(fields.unpacked(theirs.binaryblock)[0])
    assert fields.qform_of(record).tobytes() == theirs.get_qform().tobytes()
    ours = fields.record_of({})
    fields.set_qform(ours, matrix)
    written = nibabel.Nifti1Header(ours.tobytes(), check=False).get_qform()
    np.testing.assert_allclose(written, theirs.get_qform(), atol=2e-5)


ODDITIES = {
    "empty fourth axis": {40: ("h", 4), 48: ("h", 0)},
    "empty further axes": {40: ("h", 7), 48: ("4h", 1, 0, 0, 0)},
    "NaN intercept": {112: ("2f", 2, np.nan)},
    "infinite slope": {112: ("2f", np.inf, 0)},
    "no qfac": {76: ("f", 0)},
    "NaN in the unused pixdim": {92: ("f", np.nan)},
    "wrong bitpix": {72: ("h", 0)},
    "empty sform": {280: ("12f", *[0] * 12)},
    "quaternion a little too long": {254: ("h", 0), 256: ("3f", 0, 0.6, 0.80001)},
    "no voxel size": {252: ("2h", 0, 0), 80: ("3f", 0, 0, 0)},
}


@pytest.mark.parametrize("oddity", ODDITIES)
def test_a_harmless_oddity_is_read_as_itk_reads_it(comm, oddity):
    content = bytearray(nifti(VOLUME, oblique(VOLUME.shape, (1.1, 0.9, 1.4))).to_bytes())
    for offset, (layout, *numbers) in ODDITIES[oddity].items():
        struct.pack_into(f"<{layout}", content, offset, *numbers)
    Path("a.nii").write_bytes(content)
    image, theirs = open_image("a.nii", comm), sitk.ReadImage("a.nii")
    np.testing.assert_array_equal(image.read().gather().T, sitk.GetArrayFromImage(theirs))
    corner = theirs.TransformIndexToPhysicalPoint((1, 2, 3))
    np.testing.assert_allclose(places(image.geometry)[:, 1, 2, 3], corner, atol=1e-3)


@pytest.mark.parametrize("form", ["nii", "nifti-2", "mgz", "tiff-16", "npy", "nrrd", "metaimage"])
@pytest.mark.parametrize("name", ["scan", "scan.png"])
def test_the_content_decides_the_format_and_not_the_name(comm, form, name):
    named = open_image(forms.EXACT[form](VOLUME.astype("u1")), comm)
    image = open_image(shutil.copy(named.path, name), comm)
    assert image.geometry.same_grid(named.geometry)
    np.testing.assert_array_equal(image.read().gather(), named.read().gather())


def test_a_file_with_no_parts_refuses_the_name_of_one(comm):
    with pytest.raises(InputError, match="has no parts"):
        open_image(forms.EXACT["nii"](VOLUME) + ":/1", comm)


def test_ordinary_files_load_no_slow_library():
    forms.EXACT["nii"](VOLUME), forms.SIMILAR_2D["jpeg"](VOLUME[0].astype("u1"))
    script = """if True:
        import sys
        from parareg.io.export import write_image
        from parareg.io.images import open_image
        from parareg.spectral.ranks import WORLD
        for name in ("a.nii", "a.jpg"):
            image = open_image(name, WORLD)
            write_image("b.nii.gz", image.read(), image.geometry)
        print({"nibabel", "pydicom", "SimpleITK", "tifffile", "zarr"} & sys.modules.keys())
    """
    assert (
        subprocess.check_output([sys.executable, "-c", script], env=dict(os.environ)) == b"set()\n"
    )
