"""The result does not depend on the ranks."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import parareg
from parareg.solve.memory import START_UP_BYTES
from parareg.spectral.machine import GB
from support.images import QUICK, oblique, save_pair, small_pair, voxels

pytestmark = [pytest.mark.mpi, pytest.mark.usefixtures("folder", "spread")]


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "paper", "max_iterations": 2},
        {"precision": "double", "levels": 2, "max_iterations": 2},
        {"precision": "double", "metric": "mi", "fixed_mask": small_pair(3)[0] < 0.9} | QUICK,
        {"precision": "double", "levels": 2, "max_iterations": 2, "symmetric": True},
    ],
    ids=["paper", "default", "masked-mi", "symmetric"],
)
def test_slabs_and_pencils_give_one_ranks_displacement(comm, options):
    paths = save_pair(3, matrix=oblique(small_pair(3)[0].shape))
    grid = (2, 2) if comm.size == 4 else (comm.size,)
    shared = parareg.register(*paths, process_grid=grid, **options)
    assert shared.summary["process_grid"] == [*grid, 1][:2]
    names = ("displacement", "inverse_displacement", "jacobian")
    found = [getattr(shared, name) for name in names]
    assert np.abs(found[0]).max() > 0.3
    if comm.rank == 0:
        alone = parareg.register(*paths, comm=MPI.COMM_SELF, **options)
        for name, values in zip(names, found, strict=True):
            np.testing.assert_allclose(values, getattr(alone, name), atol=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_files_hold_the_results_fields(folder, ndim):
    result = parareg.register(*save_pair(ndim), output="out", **QUICK)
    again, displacement = parareg.load("out"), result.displacement
    np.testing.assert_array_equal(again.velocity, result.velocity)
    exported = np.moveaxis(voxels("out/displacement.nii.gz").squeeze(), -1, 0)
    np.testing.assert_array_equal(exported, displacement)
    np.testing.assert_array_equal(voxels("out/warped.nii.gz"), result.warped)
    with h5py.File("out/result.h5", locking=False) as file:
        np.testing.assert_array_equal(file["displacement"], displacement)
        assert file["deformation_gradient"].shape == (ndim, *file["velocity"].shape)
        assert file["velocity"].attrs["voxel_to_world"].shape == (ndim + 1, ndim + 1)
    assert again.summary == result.summary
    assert not (folder / "out/checkpoint.h5").exists()


def test_any_communicator_works(comm):
    half = comm.Split(comm.rank % 2)
    fixed, moving = small_pair(2)[:: 1 if comm.rank % 2 else -1]
    result = parareg.register(fixed, moving, comm=half, output=f"out{comm.rank % 2}", **QUICK)
    assert result.summary["ranks"] == half.size
    assert np.linalg.norm(result.warped - fixed) < 0.6 * np.linalg.norm(moving - fixed)
    half.Free()


def test_a_volume_with_fewer_slices_than_ranks_is_no_error():
    fixed, moving = (image[10:13, 8:14, 9:14] for image in small_pair(3))
    summary = parareg.register(fixed, moving, max_iterations=3).summary
    assert summary["residual_rel"] < 1
    assert summary["jacobian"]["folds"] == 0


def test_a_tight_memory_budget_changes_nothing_and_too_tight_a_one_is_refused(monkeypatch):
    fixed, moving = small_pair(2)
    roomy = parareg.register(fixed, moving, **QUICK).displacement
    with pytest.raises(parareg.InputError, match=r"\d+ ranks with that much each would do"):
        parareg.register(*small_pair(3), memory=(START_UP_BYTES + 2e5) / GB, **QUICK)
    monkeypatch.setattr("parareg.solve.memory.Budget.capacity", lambda *_: 0)
    np.testing.assert_array_equal(parareg.register(fixed, moving, **QUICK).displacement, roomy)
