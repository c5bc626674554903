import numpy as np
import pytest
from mpi4py import MPI

from parareg.spectral.ranks import in_groups, on_root


class Limited(MPI.Intracomm):
    """Its own pickled messages fail, as mpi4py's do past 2 GiB."""

    def bcast(self, *_):
        raise OverflowError


@pytest.mark.mpi
def test_rank_0s_result_does_not_go_by_a_message_of_limited_size(comm):
    np.testing.assert_array_equal(on_root(Limited(comm), lambda: np.arange(9)), np.arange(9))


@pytest.mark.mpi
def test_groups_are_even_and_know_their_first_ranks(comm):
    groups = min(2, comm.size)
    with in_groups(comm, groups) as (own, number, leaders):
        assert own.bcast(comm.rank) == leaders[number]
        assert own.size in (comm.size // groups, -(-comm.size // groups))
        assert leaders[0] == 0
