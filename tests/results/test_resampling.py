"""Missing values and phases survive a warp."""

import numpy as np
import pytest

import parareg
from parareg.io.transforms import write_affine
from support.images import save, voxels

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:.*no position of its own")]


@pytest.fixture
def shift(comm, folder):
    """A result under which each voxel takes the value 0.4 voxels further along the first axis."""
    grid = save("grid.nii", np.zeros((16, 14), "f4"))
    write_affine(folder / "shift.txt", np.eye(3) + 0.4 * np.eye(3, k=2), comm)
    return parareg.compose("shift.txt", fixed=grid, moving=grid)


@pytest.mark.parametrize("kind", ["nearest", "linear", "cubic"])
def test_missing_values_stay_missing_and_do_not_spread(shift, kind):
    values = np.full((16, 14), np.nan, "f4")
    values[3:13, 2:12] = 5
    values[4, 3], values[8, 7], values[10, 9] = -20, np.nan, np.inf
    warped = shift.warp(values, interpolation=kind)
    np.testing.assert_array_equal(np.isnan(warped), np.isnan(values))
    assert np.argwhere(np.isinf(warped)).tolist() == [[10, 9]]
    beside = warped[:, 4:][np.isfinite(warped[:, 4:])]
    np.testing.assert_allclose(beside, 5, atol=1e-3)
    assert warped[4, 3] == pytest.approx({"nearest": -20, "linear": -10}.get(kind, -13), abs=1.5)
    wider = shift.warp(values, reference=save("wide.nii", np.zeros((20, 14), "f4")))
    assert np.isnan(wider[16:]).all()


@pytest.mark.parametrize("kind", ["nearest", "linear", "cubic"])
def test_a_complex_image_is_warped_as_its_two_parts(shift, kind):
    rows, columns = np.indices((16, 14))
    values = np.complex64((1 + columns) * np.exp(1j * rows / 3))
    shift.warp(save("z.nii", values), interpolation=kind, output="w.nii")
    real, imaginary = (shift.warp(p, interpolation=kind) for p in (values.real, values.imag))
    np.testing.assert_allclose(voxels("w.nii"), real + 1j * imaginary, atol=1e-5, strict=True)
