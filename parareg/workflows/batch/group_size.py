"""How many ranks a pair gets, when there are many pairs to register."""

from collections.abc import Sequence
from contextlib import suppress
from math import ceil, prod
from typing import Any, NamedTuple

from parareg.errors import InputError, PararegError
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair, Sources
from parareg.settings import limits, rules
from parareg.settings.request import Request
from parareg.solve.memory import START_UP_BYTES, limit_of
from parareg.spectral.field import Shape
from parareg.spectral.ranks import MAX, SELF, Comm, agreed, reduce


class Demand(NamedTuple):
    """The ranks that a pair needs, and those that it can keep busy."""

    fewest: int = 1
    useful: int = 1

    @classmethod
    def of(cls, fixed: Shape, moving: Shape, request: Request, available: float) -> "Demand":
        """From the images' shapes, and the bytes that the machine offers a rank."""
        solved = prod(fixed) * (request["resolution"] or 1) ** len(fixed)
        needed = limits.SOLVE_VALUES_PER_VOXEL[len(fixed)] * request.dtype.itemsize * solved
        needed += limits.IMAGE_BYTES_PER_VOXEL * max(prod(fixed), prod(moving))
        limit = limit_of(request["memory"], SELF) if request["memory"] else available
        fewest = ceil(needed / max(limit - START_UP_BYTES, 1))
        useful = min(solved / limits.FEWEST_POINTS_PER_RANK, prod(fixed[:-1]))
        return cls(max(fewest, prod(request["process_grid"] or ())), max(int(useful), 1))

    def ranks_per_pair(self, pairs: int, ranks: int) -> int:
        """The size of group that ends `pairs` such pairs soonest on `ranks` ranks."""

        def duration(groups: int) -> float:
            shared = (1 - limits.UNSHARED_WORK) / min(ranks // groups, self.useful)
            return ceil(pairs / groups) * (limits.UNSHARED_WORK + shared)

        most_groups = max(min(pairs, ranks // self.fewest), 1)
        return ranks // min(range(most_groups, 0, -1), key=duration)


def checked_ranks_per_pair(given: Any, comm: Comm) -> int | None:
    """The user's `--ranks-per-pair`, if any. Not collective."""
    if given is None:
        return None
    if (count := rules.count(1, comm.size).read(given)) is None:
        raise InputError(
            f"--ranks-per-pair must be a whole number from 1 to the number of ranks, {comm.size}, "
            f"not {given!r}"
        )
    return int(count)


def choose_ranks_per_pair(pairs: Sequence[tuple[Sources, Request]], comm: Comm) -> int:
    """The group size that suits the largest of some pairs, by their headers. Collective.

    Each rank opens its share of the files alone. One that cannot be opened is left to its run.
    """
    if comm.size == 1 or len(pairs) < 2:
        return comm.size
    available, largest = limit_of(None, comm), Demand()
    with agreed(comm):
        for sources, request in pairs[comm.rank :: comm.size]:
            with suppress(PararegError):
                pair = Pair.open(sources._replace(comm=SELF), request, Notes(SELF, quiet=True))
                shapes = pair.fixed.geometry.shape, pair.moving.geometry.shape
                largest = Demand(*map(max, largest, Demand.of(*shapes, request, available)))
    return Demand(*map(int, reduce(comm, largest, MAX))).ranks_per_pair(len(pairs), comm.size)
