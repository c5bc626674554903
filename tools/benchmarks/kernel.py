"""The tuned v·∇m against the plain PFFT form, and against FFTW's bare transforms."""

import argparse
import json
from collections.abc import Callable
from math import ceil, prod
from time import perf_counter

import numpy as np
from mpi4py import MPI

from benchmarks.harness import ask_worker, print_table
from benchmarks.plain import PlainDerivatives
from parareg.spectral.grid import Grid
from parareg.spectral.strips import Strips

SHAPES = ((128, 150, 128), (256, 256))
_ROUNDS = 15


def best_times(tasks: dict[str, Callable[[], object]], points: int) -> dict[str, float]:
    """Nanoseconds per point. The tasks take turns, so that all meet the same machine."""
    comm, repeats = MPI.COMM_WORLD, ceil(2e6 / points)
    best = dict.fromkeys(tasks, np.inf)
    for _ in range(_ROUNDS):
        for name, task in tasks.items():
            comm.Barrier()
            started = perf_counter()
            for _ in range(repeats):
                task()
            comm.Barrier()
            best[name] = min(best[name], (perf_counter() - started) / repeats / points * 1e9)
    return best


def measure(shape: tuple[int, ...]) -> dict[str, float]:
    """Time each form on a grid. Collective."""
    with (
        Grid(MPI.COMM_WORLD, shape, dtype="f") as grid,
        PlainDerivatives(grid, "d", "FFTW_MEASURE") as double,
        PlainDerivatives(grid, "f", "FFTW_MEASURE") as single,
    ):
        wide = np.random.default_rng(0).random((grid.ndim + 2, *grid.local_shape))
        image, total, *velocity = narrow = wide.astype("f")
        plans = [Strips.along(axis, shape, grid.dtype, "FFTW_MEASURE") for axis in range(grid.ndim)]

        for plan in plans:
            plan.block[...] = 0

        def bare() -> None:
            for plan in plans:
                for _ in range(ceil(plan.last / plan.per_block)):
                    plan.forward()
                    plan.backward()

        tasks = {
            "tuned": lambda: grid.lines.advect(image, velocity, total),
            "double": lambda: double.advect(wide[0], wide[2:]),
            "single": lambda: single.advect(image, narrow[2:]),
            "bare": bare,
        }
        return best_times(tasks, prod(shape))


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("tools/benchmark kernel", description=__doc__)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    if parser.parse_args().worker:
        times = [measure(shape) for shape in SHAPES]
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(times))
        return
    alone, shared = (ask_worker(ranks, "benchmarks.kernel") for ranks in (1, 2))
    header = ["Grid", "ns per voxel", "Gain on float64 PFFT", "Gain on float32 PFFT"]
    print_table(
        [*header, "Gain from 2 ranks", "Bare FFTW's gain", "Time over bare FFTW"],
        (
            (
                "x".join(map(str, shape)),
                one["tuned"],
                one["double"] / one["tuned"],
                one["single"] / one["tuned"],
                one["tuned"] / two["tuned"],
                2 * one["bare"] / two["bare"],  # each rank does all of it
                one["tuned"] / one["bare"],
            )
            for shape, one, two in zip(SHAPES, alone, shared, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
