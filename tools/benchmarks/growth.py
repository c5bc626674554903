"""How the time of a transport step and the memory of a solve grow with the grid, on one rank."""

import argparse
import json
from collections.abc import Iterator
from math import log2
from time import perf_counter

import numpy as np
from mpi4py import MPI

from benchmarks.harness import ask_worker, print_table
from parareg.model.objective import Work
from parareg.model.stepping import Stepping
from parareg.model.tape import Storage
from parareg.model.transport import Transport
from parareg.optimize.lbfgs import LBFGS, MEMORY
from parareg.prepare.pyramid import Images
from parareg.settings.options import choose
from parareg.settings.request import Request
from parareg.solve import memory, schedule
from parareg.solve.level import Level
from parareg.solve.state import Unknowns
from parareg.spectral.grid import Grid
from parareg.spectral.machine import peak_bytes

_STEPS = 2


def measure(side: int) -> tuple[float, float, float]:
    """The seconds of a step, and the measured and modelled bytes of the default solver."""
    options = choose(Request.of({}), 3)
    with Grid(MPI.COMM_WORLD, (side,) * 3, dtype=options.dtype) as grid:
        wave = np.sin(np.arange(side, dtype="f") * (8 * np.pi / side))
        moving = 0.5 + 0.4 * wave[:, None, None] * wave[:, None] * wave
        fixed = 0.8 * moving + 0.2 * np.roll(moving, 1, axis=0)
        transport, seconds = Transport(grid, grid.zeros(3), 1.0), np.inf
        for _ in range(max(4, 2**24 // side**3)):
            started = perf_counter()
            transport.advance([moving])
            seconds = min(seconds, perf_counter() - started)
        del transport

        level = Level(grid, Images(fixed, moving, None, None), None, options, 1.0)
        start, stepping = Unknowns(grid.zero_modes(3)), Stepping(fixed_steps=_STEPS)
        stage = schedule.first_stage(options)
        objective = level.objective(stage, start, Storage(grid), stepping, Work())
        optimizer = LBFGS(objective, objective.evaluate(start.modes))
        optimizer.step()
        while len(optimizer.pairs) < MEMORY:  # a long run's memory, without its time
            optimizer.pairs.append(tuple(part.copy() for part in optimizer.pairs[0]))
        optimizer.step()
    blocks = memory.working_blocks(3, options) + 6 * _STEPS
    return seconds, peak_bytes(grid.comm), memory.START_UP_BYTES + blocks * moving.nbytes


def rows(sides: list[int]) -> Iterator[tuple[object, ...]]:
    """A fresh process for each grid, so that its peak memory is its own."""
    for side in sides:
        seconds, measured, modelled = ask_worker(1, "benchmarks.growth", side)
        rate = 1e9 * seconds / (side**3 * log2(side**3))
        yield f"{side}³", 1e3 * seconds, rate, round(measured / 1e6), round(modelled / 1e6)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("tools/benchmark growth", description=__doc__)
    parser.add_argument("sides", type=int, nargs="*", default=[64, 96, 128, 192, 256])
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        print(json.dumps(measure(*args.sides)))
    else:
        header = ["Grid", "ms per step", "ns per N log₂ N", "Peak MB", "Model's MB"]
        print_table(header, rows(args.sides))


if __name__ == "__main__":
    main()
