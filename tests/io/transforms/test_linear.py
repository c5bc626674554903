import numpy as np
import pytest
import SimpleITK as sitk

from parareg import InputError
from parareg.io.transforms import read_affine, write_affine

POINT = (3.0, -7.0, 11.0)
TRANSFORMS = {
    "affine": sitk.AffineTransform([1.1, 0.1, 0, -0.2, 0.9, 0, 0, 0.3, 1], (1, 2, 3), (9, 8, 7)),
    "euler": sitk.Euler3DTransform((9, 8, 7), 0.1, 0.2, 0.3, (1, 2, 3)),
}


@pytest.mark.parametrize("suffix", [".txt", ".tfm", ".mat", ".h5"])
@pytest.mark.parametrize("kind", TRANSFORMS)
def test_itks_files_are_read_and_ours_are_read_by_itk(comm, tmp_path, kind, suffix):
    expected = TRANSFORMS[kind].TransformPoint(POINT)
    sitk.WriteTransform(TRANSFORMS[kind], tmp_path / f"theirs{suffix}")
    matrix = read_affine(tmp_path / f"theirs{suffix}", 3, comm)
    np.testing.assert_allclose((matrix @ [*POINT, 1])[:3], expected)
    ours = tmp_path / f"ours{suffix.replace('.h5', '.mat')}"
    write_affine(ours, matrix, comm)
    np.testing.assert_allclose(sitk.ReadTransform(ours).TransformPoint(POINT), expected)


def test_a_bare_matrix_and_another_dimension_are_refused(comm, tmp_path):
    np.savetxt(tmp_path / "bare.txt", np.eye(4))
    with pytest.raises(InputError, match=r"does not say which axes.*--transform-convention"):
        read_affine(tmp_path / "bare.txt", 3, comm)
    write_affine(tmp_path / "flat.txt", np.eye(3), comm)
    with pytest.raises(InputError, match="2D transform, but the images are 3D"):
        read_affine(tmp_path / "flat.txt", 3, comm)
