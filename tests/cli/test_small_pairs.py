"""The command leaves a small pair to its first rank, and the others learn how that ended."""

import numpy as np
import pytest
from mpi4py import MPI

import parareg
from parareg.cli.small_pairs import are_small
from support.commands import command
from support.images import QUICK, QUICK_FLAGS, save_pair

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.usefixtures("folder")]


def test_the_map_is_that_of_one_rank_to_the_last_bit(comm):
    pair = save_pair(2)
    command("register", *pair, "-o", "out", *QUICK_FLAGS)
    stored, alone = parareg.load("out"), parareg.register(*pair, comm=MPI.COMM_SELF, **QUICK)
    np.testing.assert_array_equal(stored.displacement, alone.displacement)
    assert stored.summary["ranks"] == comm.size
    assert stored.summary["sent"]["bytes"] == 0


def test_an_error_ends_every_rank_and_is_told_once():
    (error,) = command("register", *save_pair(2), "-o", "out", "--nu", 3, expect=2).errors
    assert "--nu has no effect" in error


def test_larger_pairs_and_options_that_speak_of_ranks_keep_them_all(comm, monkeypatch):
    pair = save_pair(2)
    assert are_small(comm, *pair, {})
    assert not are_small(comm, *pair, {"process_grid": (comm.size,)})
    assert not are_small(comm, *pair, {"memory": 1})
    assert not are_small(comm, pair[0], "gone.nii", {})
    monkeypatch.setattr("parareg.settings.limits.FEWEST_POINTS_PER_RANK", 1)
    assert not are_small(comm, *pair, {})
