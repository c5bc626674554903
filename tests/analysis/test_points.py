import numpy as np
import pytest

from parareg.analysis.points import lattice
from parareg.spectral.field import Layout


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(3, 70), (9, 4, 5), (2, 1, 3)])
@pytest.mark.parametrize(("given", "wanted"), ["ff", "fd", "df", "dd"])
def test_a_lattice_is_the_matrix_product(comm, shape, given, wanted):
    random, layout, ndim = np.random.default_rng(0), Layout.balanced(comm, shape), len(shape)
    matrix, weights = np.eye(ndim + 1), random.normal(size=(ndim, ndim))
    matrix[:-1] = random.normal(size=(ndim, ndim + 1))
    cells = np.indices(shape)[:, *layout.box][:, 1:]
    vectors = np.asfortranarray(random.normal(size=cells.shape), given)
    alone = (np.tensordot(matrix[:-1, :-1], cells, 1).T + matrix[:-1, -1]).T
    np.testing.assert_allclose(lattice(layout, matrix, slice(1, None)), alone, atol=1e-12)
    found = lattice(layout, matrix, slice(1, None), (weights, vectors), wanted)
    assert found.dtype == wanted
    np.testing.assert_allclose(found, alone + np.tensordot(weights, vectors, 1), atol=1e-5)
