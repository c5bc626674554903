import numpy as np
import pytest
from scipy.linalg import expm

from parareg.analysis.strain import logarithmic_strain
from support.fields import small_grid, whole


@pytest.mark.mpi
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("size", [0.05, 0.5])
def test_the_strain_of_a_turned_stretch_is_its_logarithm(ndim, size):
    random = np.random.default_rng(ndim).normal(size=(ndim, ndim))
    stretch = size * (random + random.T) / 2
    matrix = expm(random - random.T) @ expm(stretch)
    with small_grid(ndim) as grid:
        spacing = np.reshape(grid.spacing, (-1, *(1,) * ndim))
        displacement = np.tensordot(matrix - np.eye(ndim), grid.coordinates(), 1) / spacing
        strain, volume = (whole(grid, each) for each in logarithmic_strain(grid, displacement))
    expected = [*stretch.diagonal(), *np.sqrt(2) * stretch[np.triu_indices(ndim, 1)]]
    np.testing.assert_allclose(strain.T - expected, 0, atol=0.1 * size)
    np.testing.assert_allclose(volume, np.trace(stretch), atol=1e-10)
