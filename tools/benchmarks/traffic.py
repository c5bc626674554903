"""What a rank sends: the model, and the count that checks it."""

import json
import sys
from math import prod
from typing import NamedTuple

from mpi4py import MPI

from parareg.model.distances import SquaredDifferences
from parareg.model.objective import Objective
from parareg.model.sobolev import Sobolev
from parareg.model.tape import Storage
from parareg.model.track import Channel
from parareg.spectral import meter
from parareg.spectral.grid import Grid


class Traffic(NamedTuple):
    """Sent by one rank, reductions aside."""

    messages: float
    bytes: float


def modelled(side: int, parts: tuple[int, ...], steps: int, itemsize: int = 4) -> Traffic:
    """For the objective and its gradient on a cube, cut into slabs (P,) or pencils (P, Q).

    An exchange among p ranks sends p − 1 messages, with all but 1/p of the block. A derivative
    along a cut axis takes two, and each step of the forward and of the adjoint solve takes two
    derivatives per axis. The velocity and the gradient add six transforms of one exchange each.
    """
    block = itemsize * side**3 / prod(parts)
    exchanges = 8 * steps + 6
    return Traffic(
        exchanges * sum(p - 1 for p in parts), exchanges * sum(block * (1 - 1 / p) for p in parts)
    )


def counted(side: int, parts: tuple[int, ...], steps: int) -> Traffic:
    """The same, as the ranks count it, on average. Collective."""
    comm = MPI.COMM_WORLD
    with Grid(comm, (side,) * 3, dtype="f", process_grid=parts) as grid:
        distance, sobolev = SquaredDifferences(grid, grid.zeros()), Sobolev(grid, 1, 1.0)
        objective = Objective(grid, [Channel(grid.zeros(), distance)], sobolev, Storage(grid))
        before = meter.reading()
        _ = objective.evaluate(grid.zero_modes(3), steps).gradient
        after = meter.reading()
    return Traffic(*(comm.allreduce(after[n] - before[n]) / comm.size for n in Traffic._fields))


if __name__ == "__main__":  # --worker SIDE STEPS P[xQ] ...
    side, steps, *grids = sys.argv[2:]
    counts = [counted(int(side), tuple(map(int, g.split("x"))), int(steps)) for g in grids]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(counts))
