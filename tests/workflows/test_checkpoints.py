"""Runs that are killed, stopped or struck by a failure on one rank."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import parareg
from parareg.results import checkpoint
from parareg.results.folder import claimed
from support.commands import command, launch
from support.images import QUICK, QUICK_FLAGS, once, save, save_pair, small_pair

pytestmark = pytest.mark.usefixtures("folder")
RUN = ["register", "fixed.nii.gz", "moving.nii.gz", "--checkpoint-every=0", "--no-report"]
SOLVERS = {
    "gauss-newton": ["--preset=paper", "--max-iterations=6", "--tolerance=0"],
    "lbfgs": ["--precision=double", "--levels=2", "--max-iterations=4", "--tolerance=0"],
}


def stopped_after(iterations, **options):
    rows = []
    with pytest.raises(parareg.StoppedError):
        parareg.register(
            *small_pair(2),
            output="out",
            callback=rows.append,
            stop=lambda: len(rows) == iterations,
            **options,
        )


def checkpointed_iteration():
    with h5py.File("out/checkpoint.h5", locking=False) as file:
        assert file["deformation_gradient"].shape[1:] == file["velocity"].shape
        return file.attrs["iteration"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("place", "ranks", "kept"), [("iteration:3", 1, 2), ("writing:5", 3, 4), ("flushing:6", 4, 5)]
)
def test_a_killed_run_resumes_on_other_ranks_to_the_same_field(solver, place, ranks, kept):
    save_pair(3 if solver == "lbfgs" else 2)
    command(*RUN, *SOLVERS[solver], "-o", "undisturbed")
    launch(2, *RUN, *SOLVERS[solver], "-o", "out", fault=f"KILL@{place}", expect=137)
    assert checkpointed_iteration() == kept
    printed = launch(ranks, *RUN, *SOLVERS[solver], "-o", "out", "--resume").out
    resumed, expected = parareg.load("out"), parareg.load("undisturbed")
    assert resumed.summary["resumed_from_iteration"] == kept
    rows = [int(line[:4]) for line in printed.splitlines() if line[:4].strip().isdigit()]
    assert rows == list(range(kept + 1, expected.summary["iterations"] + 1))
    np.testing.assert_allclose(resumed.displacement, expected.displacement, atol=1e-4)
    assert not list(Path("out").glob(".part*"))


def test_a_killed_symmetric_run_resumes_on_other_ranks_to_the_same_field():
    save_pair(3)
    flags = *RUN, *SOLVERS["lbfgs"], "--symmetric"
    command(*flags, "-o", "undisturbed")
    launch(2, *flags, "-o", "out", fault="KILL@iteration:7", expect=137)
    launch(3, *flags, "-o", "out", "--resume")
    resumed, expected = parareg.load("out"), parareg.load("undisturbed")
    assert resumed.summary["resumed_from_iteration"] == 6
    np.testing.assert_allclose(resumed.displacement, expected.displacement, atol=1e-4)


@pytest.mark.parametrize("name", ["USR1", "TERM"])
def test_a_signal_to_one_rank_stops_all_with_a_checkpoint(name):
    save_pair(2)
    flags = [*QUICK_FLAGS, "--checkpoint-every=1000"]
    ended = launch(2, *RUN, *flags, "-o", "out", fault=f"{name}@iteration:2", expect=75)
    assert ended.err.count("--resume goes on") == 1
    assert checkpointed_iteration() == 2


@pytest.mark.parametrize(
    ("fault", "cause", "kept"),
    [
        ("memory@reading:3", "rank 1: out of memory", None),
        ("bug@solving:4", "rank 1: ZeroDivisionError", 2),
        ("disk@writing:3", "checkpoint.h5: No space left on device", 2),
        ("disk@writing:4", "result.h5: No space left on device", 3),
        ("memory@exporting:2", "rank 1: out of memory", 3),
    ],
)
def test_a_failure_on_one_rank_ends_all_with_its_cause_once(fault, cause, kept):
    save_pair(2)
    (error,) = launch(2, *RUN, *QUICK_FLAGS, "-o", "out", fault=fault, expect=1).errors
    assert cause in error
    assert not Path("out/summary.json").exists()
    assert kept is None or checkpointed_iteration() == kept


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "iterations"),
    [
        ({"jacobian_bounds": (0.9, 1.1), "levels": 2, "max_iterations": 4}, 7),
        ({"search_beta": 0.8, "levels": 1, "max_iterations": 2, "optimizer": "newton"}, 9),
        ({"moving_mask": small_pair(2)[1] < 0.9, "levels": 2, "max_iterations": 2}, 3),
    ],
    ids=["bounds", "search", "mask"],
)
def test_a_checkpoint_holds_multipliers_searches_and_masks(options, iterations):
    options = options | {"precision": "double", "no_export": True, "align": "none"}
    expected = parareg.register(*small_pair(2), **options)
    stopped_after(iterations, **options)
    resumed = parareg.register(*small_pair(2), output="out", resume=True, **options)
    assert resumed.summary["iterations"] == expected.summary["iterations"] > iterations
    np.testing.assert_allclose(resumed.displacement, expected.displacement, atol=1e-6)


@pytest.mark.mpi
def test_resume_names_what_differs_but_lets_the_limit_rise():
    stopped_after(2, **QUICK)
    fixed, moving = small_pair(2)
    with pytest.raises(parareg.InputError, match=r"moving image differs; --beta-w was 0\.0001 and"):
        parareg.register(fixed, 2 * moving, output="out", resume=True, beta_w=0.5, **QUICK)
    with pytest.raises(parareg.InputError, match="unfinished run; go on with --resume"):
        parareg.register(fixed, moving, output="out", **QUICK)
    longer = QUICK | {"max_iterations": 5}
    result = parareg.register(fixed, moving, output="out", resume=True, **longer)
    assert (result.summary["resumed_from_iteration"], result.summary["iterations"]) == (2, 5)


@pytest.mark.mpi
def test_a_finished_run_is_left_alone_unless_it_is_overwritten():
    run = ["register", *save_pair(2), "-o", "out", *QUICK_FLAGS]
    command(*run, "--resume")
    written = Path("out/result.h5").stat().st_mtime_ns
    command(*run, "--resume")
    assert "--overwrite" in command(*run, expect=2).errors[0]
    save("moving.nii.gz", np.ones((9, 9), "f"))
    command(*run, "--overwrite", expect=2)
    assert Path("out/result.h5").stat().st_mtime_ns == written
    save_pair(2)
    command(*run, "--overwrite")
    assert Path("out/result.h5").stat().st_mtime_ns > written


def truncate(path):
    path.write_bytes(path.read_bytes()[:5000])


def change_a_value(path):
    with h5py.File(path, "r+", locking=False) as file:
        file["optimizer/modes"][0, 1, 1] *= 2


def date_forward(path):
    with h5py.File(path, "r+", locking=False) as file:
        file.attrs["format_version"] += 1


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("damage", "cause"),
    [(truncate, "damaged"), (change_a_value, "checksum"), (date_forward, "newer")],
)
def test_a_damaged_or_newer_checkpoint_is_refused_and_left_in_place(damage, cause):
    stopped_after(1, **QUICK)
    once(lambda: damage(Path("out/checkpoint.h5")) or shutil.copy("out/checkpoint.h5", "copy"))
    with pytest.raises(parareg.InputError, match=cause):
        parareg.register(*small_pair(2), output="out", resume=True, **QUICK)
    assert Path("out/checkpoint.h5").read_bytes() == Path("copy").read_bytes()


@pytest.mark.mpi
def test_a_second_run_is_kept_out_of_a_folder(comm):
    with claimed("out", comm), pytest.raises(parareg.InputError, match="another run is writing"):
        parareg.register(*small_pair(2), output="out", overwrite=True, **QUICK)


@pytest.mark.parametrize("cost", [0.1, 10, 1000])
def test_checkpoints_take_under_a_twentieth_of_the_time_unless_the_user_says(cost):
    assert cost / checkpoint.interval(None, cost) < 0.05
    assert (checkpoint.interval(0, cost), checkpoint.interval(60, cost)) == (0, 60)
