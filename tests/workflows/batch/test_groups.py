import time
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from parareg.errors import InputError, RunError, StoppedError
from parareg.prepare.pair import Sources
from parareg.settings.request import Request
from parareg.spectral.machine import available_bytes
from parareg.spectral.ranks import anywhere, total
from parareg.workflows.batch.group_size import Demand, choose_ranks_per_pair
from parareg.workflows.batch.groups import Tally, share_out
from support.images import once, save_pair

pytestmark = pytest.mark.usefixtures("folder")
SCRATCH = Path("taken")


def shared(jobs, work, comm, size=1, **keywords):
    return share_out(jobs, work, comm, ranks_per_job=size, scratch=SCRATCH, **keywords)


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.mark.mpi
@pytest.mark.parametrize(("size", "jobs"), [(1, 0), (1, 1), (1, 23), (2, 5)])
def test_each_job_is_done_once_and_a_failure_stops_no_other(comm, size, jobs):
    once(lambda: (SCRATCH / "taken-by-a-killed-run" / "3").mkdir(parents=True))
    done, told = [], []

    def work(job, group):
        assert min(size, comm.size) <= group.comm.size < 2 * size
        done.extend([job] if group.comm.rank == 0 else [])
        if job == 2:
            raise InputError("a bad job")
        return job * job

    outcomes = shared(range(jobs), work, comm, size, progress=lambda *news: told.append(news))
    assert sorted(job for theirs in comm.allgather(done) for job in theirs) == list(range(jobs))
    assert [each.value for each in outcomes] == [None if j == 2 else j * j for j in range(jobs)]
    assert [str(each.error) for each in outcomes if each.error] == ["a bad job"] * (jobs > 2)
    assert [tally.ended for _, tally in told] == list(range(1, jobs + 1)) * (comm.rank == 0)
    comm.Barrier()
    assert not (jobs > comm.size // size > 1 and SCRATCH.exists())


@pytest.mark.mpi
def test_the_others_go_on_while_rank_0_is_busy_and_then_sleep(comm):
    marks = []

    def work(job, group):
        if job == 0 and comm.size > 1:  # it calls no MPI meanwhile
            wait_until(Path("11").exists)
            time.sleep(0.3)
        Path(str(job)).touch()
        marks.append(time.process_time())
        return comm.rank

    ranks = [each.value for each in shared(range(12), work, comm)]
    assert ranks.count(0) == (1 if comm.size > 1 else 12)
    assert time.process_time() - marks[-1] < 0.25


@pytest.mark.mpi
def test_a_request_to_one_rank_stops_every_group(comm):
    begun = []

    def work(job, group):
        begun.append(job)
        Path(str(job)).touch()
        wait_until(lambda: anywhere(group.comm, group.stop()))
        raise StoppedError("stopped")

    def stop():
        return comm.rank == comm.size - 1 and len(list(Path().glob("[0-9]"))) == comm.size

    with pytest.raises(StoppedError, match="0 of 9 ended"):
        shared(range(9), work, comm, stop=stop)
    assert begun == [comm.rank]


@pytest.mark.mpi
def test_a_bug_on_a_lone_rank_ends_its_job_and_one_in_the_progress_ends_all(comm):
    outcomes = shared([1, 0, 2], lambda job, _: 1 / job, comm)
    assert [each.value for each in outcomes] == [1, None, 0.5]
    assert "ZeroDivisionError" in str(outcomes[1].error)
    with pytest.raises(RunError, match="ZeroDivisionError"):
        shared([1, 2], lambda job, _: job, comm, progress=lambda *_: 1 / 0)


@pytest.mark.mpi
def test_groups_share_the_nodes_memory(comm, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    outcomes = shared(range(comm.size), lambda _, group: available_bytes(group.comm), comm)
    assert 0.8 * 2**20 * 1000 < sum(each.value for each in outcomes) < 2**20 * 1000


@pytest.mark.mpi
def test_the_size_of_a_group_follows_the_headers_and_the_options(comm):
    pair, gone = Sources(comm, *save_pair(2)), Sources(comm, "gone.nii", "gone.nii")
    plain, tight = Request.of({}), Request.of({"memory": 0.1})
    assert choose_ranks_per_pair([(gone, plain)] + [(pair, plain)] * 7, comm) == 1
    assert choose_ranks_per_pair([(pair, plain)] * 7 + [(pair, tight)], comm) == comm.size
    assert total(comm, choose_ranks_per_pair([(pair, plain)], comm)) == comm.size**2


@given(st.integers(1, 500), st.integers(1, 300), st.integers(1, 40), st.integers(1, 400))
def test_a_group_holds_its_pair_and_none_is_left_without_one(pairs, ranks, fewest, useful):
    size = Demand(fewest, useful).ranks_per_pair(pairs, ranks)
    assert min(fewest, ranks) <= size <= ranks
    assert size >= ranks // pairs


def test_large_pairs_get_more_ranks():
    def size(side, pairs):
        return Demand.of(*[(side,) * 3] * 2, Request.of({}), 2e9).ranks_per_pair(pairs, 64)

    assert [size(64, 640), size(64, 8)] == [1, 8]
    assert 8 <= size(256, 640) <= 16


def test_the_time_left_is_said_in_round_units():
    said = [str(Tally(ended, 9, left)) for ended, left in [(1, 9000), (2, 300), (3, 0.2), (9, 1)]]
    assert said == [
        "1 of 9, about 2 h left",
        "2 of 9, about 5 min left",
        "3 of 9, about 1 s left",
        "9 of 9",
    ]
