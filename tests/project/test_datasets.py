"""tools/prepare-data, on stand-ins for the public repositories."""

import shutil

import nibabel
import numpy as np
import pytest
from PIL import Image

from reproduction import datasets
from support.data import landmarks
from support.images import nifti, voxels


def fair_checkout(root, pictures):
    (folder := root / "kernel/data").mkdir(parents=True)
    for name, stem in datasets.PICTURES.items():
        for side, letter in datasets.SIDES.items():
            pictures(name, side, folder / f"{stem}-{letter}.jpg")
    (folder / "setup2DhandData.m").write_text(
        "% LM = [1]\nLM    = [\n 0 25 10 0\n 5 5 20 25\n ];\n"
    )
    return root


def test_generated_checkouts_give_every_folder(tmp_path):
    fair = fair_checkout(tmp_path / "fair", lambda *a: Image.new("L", (8, 10), 90).save(a[2]))
    (tmp_path / "nirep/nifti").mkdir(parents=True)
    ramp = (8 * np.indices((24, 6, 4))[0] + 2 * np.arange(4)).astype("u1")
    labels = np.ones_like(ramp)
    labels[1::2, 1::2, 1] = 7  # one voxel in each block of the lower layer
    for number, name in enumerate(datasets.BRAINS):
        place = tmp_path / "nirep" / ("nifti" if number % 2 else ".")
        nifti(ramp, np.eye(4)).to_filename(place / f"{name}.nii.gz")
        nifti(labels, np.eye(4)).to_filename(place / f"{name}_seg.nii.gz")
    out = tmp_path / "data"
    datasets.main([f"--fair={fair}", f"--nirep={tmp_path / 'nirep'}", f"--output={out}"])

    counts = {folder.name: len(list(folder.iterdir())) for folder in out.iterdir()}
    pictures = {"hands": 6, "histology": 2, "multimodal": 2}
    assert counts == pictures | {"nirep-full": 4, "nirep3d": 12, "nirep2d": 12}
    assert landmarks(out / "hands/moving_raw_landmarks.csv") == [(-0.5, -0.5), (1.5, 7.5)]
    assert landmarks(out / "hands/fixed_raw_landmarks.csv") == [(3.5, 9.5), (7.5, -0.5)]
    assert voxels(out / "nirep3d/na03.nii.gz")[2, 1].tolist() == [37, 41]
    assert nibabel.load(out / "nirep3d/na03.nii.gz").affine[0].tolist() == [2, 0, 0, 0.5]
    assert (voxels(out / "nirep3d/na03_labels.nii.gz") == 1).all()
    assert voxels(out / "nirep2d/na07.nii.gz")[6, 1] == pytest.approx(102, abs=1e-3)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(SystemExit, match=r"has no nifti/na01\.nii\.gz"):
        datasets.main([f"--nirep={tmp_path}", f"--output={tmp_path}"])


def test_the_published_images_give_those_that_were_measured(data, tmp_path):
    def published(name, side, path):
        shutil.copyfile(data / name / f"{side}{'_raw' * (name == 'hands')}.jpg", path)

    datasets.from_fair(fair_checkout(tmp_path / "fair", published), tmp_path)
    for name in ("hands/fixed.png", "hands/moving.png"):
        with Image.open(tmp_path / name) as rebuilt, Image.open(data / name) as measured:
            np.testing.assert_array_equal(rebuilt, measured)

    (tmp_path / "na03.nii.gz").symlink_to(data / "nirep-full/na02.nii.gz")
    (tmp_path / "na03_seg.nii.gz").symlink_to(data / "nirep-full/na02_labels.nii.gz")
    datasets.from_nirep(tmp_path, tmp_path, ("na03",))  # a name that needs no full copy
    for name in ("nirep3d/{}", "nirep3d/{}_labels", "nirep2d/{}", "nirep2d/{}_labels"):
        rebuilt = nibabel.load(tmp_path / f"{name.format('na03')}.nii.gz")
        measured = nibabel.load(data / f"{name.format('na02')}.nii.gz")
        assert rebuilt.get_data_dtype() == measured.get_data_dtype()
        np.testing.assert_array_equal(rebuilt.affine, measured.affine)
        assert np.abs(rebuilt.get_fdata() - measured.get_fdata()).max() < 1e-4
