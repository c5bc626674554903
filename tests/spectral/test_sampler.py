import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.ndimage import map_coordinates

from parareg.errors import InputError, RunError
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import agreed, on_root, quantiles
from parareg.spectral.sampler import Sampler

pytestmark = pytest.mark.mpi

shapes = st.lists(st.integers(2, 19), min_size=2, max_size=3).map(tuple)


def spread(values):
    return Field.split(Layout.balanced(MPI.COMM_WORLD, values.shape), values)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("kind", "order"), [("nearest", 0), ("linear", 1), ("cubic", 3)])
@given(shape=shapes)
def test_sampler_agrees_with_scipy(kind, order, periodic, shape):
    rank, last = MPI.COMM_WORLD.rank, np.c_[list(shape)] - 1
    values = np.random.default_rng(0).normal(size=shape)
    shares = np.random.default_rng(rank).uniform(size=(len(shape), 0 if rank == 1 else 60))
    points = (5 * shares - 2 if periodic else shares) * last
    expected = map_coordinates(values, points, order=order, mode=["mirror", "grid-wrap"][periodic])
    found = Sampler(spread(values), kind, periodic=periodic)(points)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_nearest_keeps_large_integers():
    labels = 2**60 + np.arange(99).reshape(9, 11)
    found = Sampler(spread(labels), "nearest")(np.indices(labels.shape) + 0.3)
    np.testing.assert_array_equal(found, labels, strict=True)


@given(shape=shapes, axis=st.integers(0, 1))
def test_redistribution_keeps_every_value(shape, axis):
    values = np.arange(np.prod(shape)).reshape(shape)
    slabs = Layout.slabs(MPI.COMM_WORLD, shape, axis)
    np.testing.assert_array_equal(spread(values).redistribute(slabs).values, values[slabs.box])


@given(st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=40))
def test_quantiles_are_numpys(values):
    comm, shares = MPI.COMM_WORLD, [0, 0.3, 0.5, 1]
    found = quantiles(comm, np.sort(np.array(values)[comm.rank :: comm.size]), shares)
    np.testing.assert_array_equal(found, np.quantile(values, shares, method="lower"))


def test_an_error_on_the_last_rank_is_raised_on_all(comm):
    with pytest.raises(InputError, match="only here"), agreed(comm):
        if comm.rank == comm.size - 1:
            raise InputError("only here")
    with pytest.raises(RunError, match="ZeroDivisionError"):
        on_root(comm, lambda: 1 / 0)
