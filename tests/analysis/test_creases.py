import numpy as np
import pytest

from parareg.analysis.creases import without_creases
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
    smoothed, measured, note = without_creases(mapping)
    found = smoothed.displacement.gather()
    assert measured.folds == 0
    assert "at 1 voxels" in note
    assert np.gradient(found[0], axis=0).max() < -1
    assert np.abs(np.argwhere((found != given).any(axis=0)) - [24, 9]).max() <= 2


def test_a_true_fold_stays(comm):
    mapping, _ = mirrored(comm, 9 * np.sin(np.indices(SHAPE)[0] / 4))
    smoothed, measured, note = without_creases(mapping)
    assert (smoothed is mapping, measured.folds > 100, note) == (True, True, None)
