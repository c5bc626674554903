import numpy as np
import pytest

from parareg.analysis.composition import Link, backwards, followed_by, unmoved
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.spectral.field import Field, Layout

pytestmark = pytest.mark.mpi
GRID = Geometry((41, 37), np.array([[1.0, 0, -20], [0, 1.2, -21.6], [0, 0, 1]]))
X, Y = np.indices(GRID.shape) * np.c_[[1, 1.2]][..., None] - np.c_[[20, 21.6]][..., None]


def undone(comm, displacement):
    link = Link.of(Placed(Field.split(Layout.balanced(comm, GRID.shape), displacement), GRID))
    inverse, missed = followed_by(unmoved(comm, GRID), backwards([link]))
    return inverse.displacement.gather(), missed


def swirl(angle):
    turn = angle * np.exp(-((X**2 + Y**2) / 90))
    return np.stack(
        [X * np.cos(turn) - Y * np.sin(turn) - X, X * np.sin(turn) + Y * np.cos(turn) - Y]
    )


def test_a_swirl_too_strong_for_fixed_point_iteration_is_undone_by_its_opposite(comm):
    inverse, missed = undone(comm, swirl(2.0))
    assert missed == 0
    np.testing.assert_allclose(inverse, swirl(-2.0), atol=0.25)  # what the cells resolve


def test_a_mirrored_and_stretched_field_is_undone_beyond_its_grid(comm):
    inverse, missed = undone(comm, np.stack([-1.25 * X + 30, 2 * Y]))
    assert missed == 0
    np.testing.assert_allclose(inverse, [-4 * (X - 30) - X, Y / 3 - Y], atol=0.01)
