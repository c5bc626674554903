"""A result travels between processes, and its file may be open elsewhere."""

import pickle

import h5py
import numpy as np
import pytest

import parareg
from support.images import QUICK, small_pair


@pytest.fixture
def result(folder):
    return parareg.register(*small_pair(2), output="out", no_export=True, **QUICK)


@pytest.mark.mpi
def test_a_result_is_pickled_whole_or_by_its_path(comm, result):
    expected = result.velocity, result.warp(small_pair(2)[1])
    if comm.size > 1:
        with pytest.raises(parareg.InputError, match="save it"):
            pickle.dumps(result)
    for each in [parareg.load("out")] + [result] * (comm.size == 1):
        again = pickle.loads(pickle.dumps(each))
        assert (again.comm.size, again.summary) == (1, each.summary)
        np.testing.assert_array_equal(again.velocity, expected[0])
        np.testing.assert_allclose(again.warp(small_pair(2)[1]), expected[1], atol=1e-6)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_is_open_elsewhere_is_loaded(result, mode):
    with h5py.File("out/result.h5", mode) as stored:
        np.testing.assert_array_equal(parareg.load("out").displacement, stored["displacement"])
