import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from benchmarks.plain import PlainDerivatives
from parareg.errors import InputError
from parareg.spectral.decomposition import checked_process_grid, fast_size
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.resample import resample
from support.fields import LENGTHS, noise, small_grid, waves, whole

pytestmark = pytest.mark.mpi


@pytest.fixture(params=[2, 3], ids=["2d", "3d"])
def grid(request):
    with small_grid(request.param) as made:
        yield made


def bump(grid):
    """exp(Σ sin) and its gradient."""
    k = 2 * np.pi / np.reshape(grid.lengths, (-1, *[1] * grid.ndim))
    values = np.exp(np.sin(k * grid.coordinates()).sum(axis=0))
    return values, k * np.cos(k * grid.coordinates()) * values


@pytest.mark.parametrize("ndim", [2, 3])
def test_derivatives_converge_spectrally(ndim):
    errors = []
    for size in (8, 16, 32):
        with small_grid(ndim, shape=(size + 1, size, size + 2)[:ndim]) as grid:
            values, exact = bump(grid)
            errors.append(np.abs(whole(grid, grid.gradient(values) - exact)).max())
    assert errors[1] < 1e-3 * errors[0]
    assert errors[2] < 1e-12


def test_transforms_are_numpys(grid):
    values = noise(grid, 1)
    modes = grid.forward(values)
    expected = np.fft.rfftn(whole(grid, values), norm="forward")
    np.testing.assert_allclose(Field(grid.mode_layout, modes).gather(), expected, atol=1e-14)
    np.testing.assert_allclose(grid.backward(modes), values, atol=1e-13)


def test_inner_products_agree_with_the_sum_and_with_parseval(grid):
    a, b = noise(grid, 1, 2), noise(grid, 2, 2)
    expected = np.mean(whole(grid, a) * whole(grid, b)) * 2 * np.prod(grid.lengths)
    assert grid.inner(a, b) == pytest.approx(expected, rel=1e-11)
    assert grid.mode_inner(grid.forward(a), grid.forward(b)) == pytest.approx(expected, rel=1e-11)


def test_single_precision_fields_are_summed_in_double():
    with small_grid(2, np.float32, (512, 500)) as grid:
        tenth = np.full(grid.local_shape, 0.1, np.float32)
        assert grid.inner(tenth, tenth) == pytest.approx(
            float(np.float32(0.1)) ** 2 * grid.volume, rel=1e-7
        )


@given(
    shape=st.lists(st.integers(8, 21), min_size=2, max_size=3),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_tuned_kernel_equals_the_plain_form(shape, dtype):
    with small_grid(len(shape), dtype, shape) as grid, PlainDerivatives(grid) as plain:
        image, velocity = noise(grid, 1), noise(grid, 2, grid.ndim)
        advected, spread = grid.zeros(2)
        grid.lines.advect(image, velocity, advected)
        grid.lines.add_flux_divergence(image, velocity, spread)
        tolerance = 2000 * np.finfo(dtype).eps
        np.testing.assert_allclose(advected, plain.advect(image, velocity), atol=tolerance)
        np.testing.assert_allclose(spread, plain.flux_divergence(image, velocity), atol=tolerance)


def test_kernel_handles_arrays_of_many_cache_blocks():
    with small_grid(3, shape=(37, 70, 131)) as grid, PlainDerivatives(grid) as plain:
        image, velocity, advected = noise(grid, 1), noise(grid, 2, 3), grid.zeros()
        grid.lines.advect(image, velocity, advected)
        np.testing.assert_allclose(advected, plain.advect(image, velocity), atol=1e-11)


def test_divergence_is_minus_the_adjoint_of_the_gradient(grid):
    scalar, vector = noise(grid, 1), noise(grid, 2, grid.ndim)
    assert grid.inner(grid.gradient(scalar), vector) == pytest.approx(
        -grid.inner(scalar, grid.divergence(vector)), rel=1e-11
    )


def test_projection_removes_a_gradient_and_keeps_a_curl(grid):
    slopes = grid.gradient(waves(grid, 1))
    curl = np.stack([slopes[1], -slopes[0], *0 * slopes[2:]])
    projected = grid.project(grid.forward(curl + grid.gradient(noise(grid, 2))))
    np.testing.assert_allclose(grid.backward(projected), curl, atol=1e-12)


def test_smoothing_is_scipys_periodic_gaussian(grid):
    from scipy.ndimage import gaussian_filter

    values, sigmas = noise(grid, 1), (0.8, 0.0, 0.6)[: grid.ndim]
    expected = gaussian_filter(whole(grid, values), sigmas, mode="wrap", truncate=8)
    np.testing.assert_allclose(whole(grid, grid.lines.smooth(values, sigmas)), expected, atol=1e-8)


@given(shapes=st.lists(st.tuples(*[st.integers(8, 17)] * 3), min_size=2, max_size=2))
def test_resampling_keeps_resolved_waves(shapes):
    for ndim in (2, 3):
        first, second = (shape[:ndim] for shape in shapes)
        with small_grid(ndim, shape=first) as source, small_grid(ndim, shape=second) as target:
            moved = resample(waves(source, 1), source, target)
            np.testing.assert_allclose(moved, waves(target, 1), atol=1e-13)


def test_a_grid_on_fewer_ranks_or_another_communicator_agrees(comm):
    half = comm.Split(comm.rank % 2)
    found = []
    for team, parts in ((comm, None), (comm, (1,)), (half, None), (MPI.COMM_SELF, None)):
        with Grid(team, (9, 12), LENGTHS[:2], process_grid=parts) as grid:
            slopes = grid.gradient(noise(grid, 1))
            found.append(grid.inner(slopes, slopes))
    half.Free()
    assert found == pytest.approx([found[-1]] * 4, rel=1e-12)


def test_slabs_are_the_default_and_pencils_come_when_needed():
    assert checked_process_grid((32, 32, 32), 16, None) == (16, 1, 1)
    assert checked_process_grid((32, 32, 32), 64, None) == (8, 8, 1)


def test_too_many_ranks_are_told_the_largest_count():
    with pytest.raises(InputError, match="the largest count that works is 5"):
        checked_process_grid((8, 8), 6, None)
    with pytest.raises(InputError, match="beyond FFTW's index range here: use 32 ranks"):
        checked_process_grid((2048,) * 3, 4, None)


@given(st.integers(1, 30000))
def test_fast_sizes_are_smooth_and_not_wasteful(least):
    size = fast_size(least)
    assert least <= size <= max(4 * least / 3, least + 3)
    assert pow(30, 20, size) == 0
