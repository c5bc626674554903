import numpy as np
import pytest

from parareg.analysis.creases import without_creases
from parareg.analysis.jacobian import least_corners, regularity
from parareg.analysis.mapping import Mapping
from parareg.io.geometry import Geometry
from parareg.spectral.field import Field, Layout

pytestmark = pytest.mark.mpi
SHAPE = (48, 50)
MIRROR = np.diag([-1.0, 1, 1])


def mirrored(comm, bend):
    displacement = np.float32([bend - 2 * np.indices(SHAPE)[0], 0 * bend])
    field = Field.split(Layout.balanced(comm, SHAPE), displacement)
    return Mapping(field, Geometry(SHAPE, np.eye(3)), MIRROR), displacement


def test_a_lone_fold_is_smoothed_away_and_nothing_else_changes(comm):
    bend = np.zeros(SHAPE)
    bend[24, 9] = 2.5
    mapping, given = mirrored(comm, bend)
    smoothed, left, mended, _ = without_creases(mapping)
    found = smoothed.displacement.gather()
    assert (left, mended, regularity(smoothed).folds) == (0, 2, 0)
    assert np.gradient(found[0], axis=0).max() < -1
    assert np.abs(np.argwhere((found != given).any(axis=0)) - [24, 9]).max() <= 2


def test_a_true_fold_stays(comm):
    mapping, _ = mirrored(comm, 9 * np.sin(np.indices(SHAPE)[0] / 4))
    mended = without_creases(mapping)
    assert (mended.mapping is mapping, mended.corner_folds > 100, mended.creases) == (True, True, 0)


def test_a_crease_that_central_differences_skip_is_counted_and_mended(comm):
    bend = np.zeros(SHAPE)
    bend[24, 9] = 1.5
    mapping, _ = mirrored(comm, bend)
    assert regularity(mapping).folds == 0
    assert without_creases(mapping)[1:3] == (0, 2)


@pytest.mark.parametrize("shape", [(9, 70), (5, 7, 67), (1, 6, 6)])
def test_the_corners_are_those_of_the_linearly_interpolated_map(comm, shape):
    rng, ndim = np.random.default_rng(1), len(shape)
    matrix, displacement = np.eye(ndim + 1), rng.normal(0, 0.5, (ndim, *shape)).astype("f")
    matrix[:-1, :-1] = np.linalg.qr(rng.normal(size=(ndim, ndim)))[0] * (1, 2, 3)[:ndim]
    ends = np.tensordot(matrix[:-1, :-1], np.indices(shape), 1) + displacement
    expected = np.ones(shape)
    for cell in np.ndindex(*np.subtract(shape, 1)):
        block = ends[:, *(slice(i, i + 2) for i in cell)]
        edges = [np.diff(block, axis=1 + axis).repeat(2, 1 + axis) for axis in range(ndim)]
        volumes = np.linalg.det(np.moveaxis(edges, (0, 1), (-1, -2))) / np.linalg.det(matrix)
        expected[cell] = volumes.min()
    field = Field.split(Layout.balanced(comm, shape), displacement)
    found = least_corners(Mapping(field, Geometry(shape, matrix), np.eye(ndim + 1)))
    np.testing.assert_allclose(found.gather(), expected, atol=1e-5)
