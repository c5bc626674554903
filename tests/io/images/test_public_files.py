"""Files from other projects' tests are read as SimpleITK, or for a TIFF Pillow, reads them."""

import numpy as np
import pytest
import SimpleITK as sitk
from PIL import Image

from parareg.io.images import open_image


@pytest.fixture
def files(data):
    if not (data / "formats").is_dir():
        pytest.skip("the data folder has no formats/")
    return sorted((data / "formats").iterdir())


def test_medical_files_have_simpleitks_values(comm, files):
    for path in (each for each in files if ".tif" not in each.suffix):
        ours = open_image(path, comm).read(colour=True).gather().T
        theirs = sitk.GetArrayFromImage(sitk.ReadImage(path)).squeeze()
        if ours.shape[-1] == 3 and path.suffix == ".dcm":  # colours may be decoded another way
            assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.99, path.name
        else:
            np.testing.assert_allclose(np.nan_to_num(ours), theirs, rtol=1e-6, err_msg=path.name)


def test_tiff_files_show_what_pillow_shows(comm, files):
    for path in (each for each in files if ".tif" in each.suffix):
        with Image.open(path) as picture:
            theirs = np.asarray(picture.convert("L") if len(picture.getbands()) > 1 else picture)
        ours = open_image(path, comm).read().gather()
        theirs = theirs.view("i1") if ours.dtype == "i1" else theirs  # Pillow drops the sign
        assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.99, path.name
