import numpy as np
import pytest

from parareg.analysis import flow
from parareg.analysis.chain import Chain
from parareg.analysis.jacobian import regularity
from parareg.analysis.mapping import Mapping
from parareg.io.geometry import Geometry
from parareg.spectral.field import Field, Layout
from support.fields import small_grid, waves, whole

pytestmark = pytest.mark.mpi


@pytest.fixture(params=[2, 3], ids=["2d", "3d"])
def grid(request):
    with small_grid(request.param, shape=(33, 32, 30)[: request.param]) as made:
        yield made


def deformation_gradient(grid, velocity):
    found = whole(grid, flow.deformation_gradient(grid, flow.displacement_at(grid, velocity)))
    return np.moveaxis(found, (0, 1), (-2, -1))


def test_f_of_a_shear_flow(grid):
    k, velocity = 2 * np.pi / grid.lengths[1], grid.zeros(grid.ndim)
    velocity[0] = 0.9 * np.sin(k * grid.coordinates()[1])
    expected = np.zeros((*grid.shape, 1, 1)) + np.eye(grid.ndim)
    expected[..., 0, 1] = 0.9 * k * np.cos(k * whole(grid, grid.coordinates()[1]))
    np.testing.assert_allclose(deformation_gradient(grid, velocity), expected, atol=1e-8)


def test_f_of_a_compressive_flow(grid):
    """Under v = a sin(kx), tan(kx/2) grows as exp(akt), and F = sin(kx) / sin(ky)."""
    a, k, velocity = 0.5, 2 * np.pi / grid.lengths[1], grid.zeros(grid.ndim)
    velocity[1] = a * np.sin(k * grid.coordinates()[1])
    phase = k * whole(grid, grid.coordinates()[1])
    expected = np.sin(phase) / np.sin(2 * np.arctan(np.tan(phase / 2) * np.exp(-a * k)))
    np.testing.assert_allclose(deformation_gradient(grid, velocity)[..., 1, 1], expected, rtol=2e-3)


def test_det_f_is_one_when_incompressible(grid):
    velocity = grid.backward(grid.project(grid.forward(0.4 * waves(grid, 1, grid.ndim))))
    gradient = deformation_gradient(grid, velocity)
    assert np.abs(gradient - np.eye(grid.ndim)).max() > 0.2
    np.testing.assert_allclose(np.linalg.det(gradient), 1, atol=3e-3)


def test_composed_map_is_the_plain_rk2_map_and_its_inverse_undoes_it(grid):
    velocity, cells = 0.4 * waves(grid, 1, grid.ndim), np.c_[list(grid.spacing)]
    forward, back = (Chain(grid, precise=True).after(sign * velocity) for sign in (1, -1))
    start = grid.coordinates().reshape(grid.ndim, -1) / cells - 0.5
    plain = flow.displacement_at(grid, velocity, time=1).reshape(grid.ndim, -1) / cells
    np.testing.assert_allclose(forward(start.copy()), start + plain, atol=5e-3)
    np.testing.assert_allclose(back(forward(start.copy())), start, atol=5e-3)


@pytest.mark.parametrize("shape", [(9, 11), (7, 9, 8)])
def test_jacobian_and_folds_are_those_of_numpys_differences(comm, shape):
    ndim, random = len(shape), np.random.default_rng(0)
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1] = np.linalg.qr(random.normal(size=(ndim, ndim)))[0] * [1, -2, 1.5][:ndim]
    displacement = random.normal(0, 0.8, (ndim, *shape)).astype(np.float32)
    slopes = np.moveaxis([np.gradient(part) for part in displacement], (0, 1), (-2, -1))
    expected = np.linalg.det(matrix[:-1, :-1] + slopes) / np.linalg.det(matrix)
    field = Field.split(Layout.balanced(comm, shape), displacement)
    found = regularity(Mapping(field, Geometry(shape, matrix), np.eye(ndim + 1)))
    np.testing.assert_allclose(found.determinant.gather(), expected, atol=1e-4)
    assert found.folds == np.count_nonzero(expected <= 0) > 0
