"""Independent pieces of work, dealt to the ranks. Everything here is collective."""

from collections.abc import Callable, Sequence
from time import perf_counter
from typing import TypeVar

from parareg.io.tiles import Tiles
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array, Comm, agreed, on_root

T = TypeVar("T")

# Ranks wait for each other only when a round ends. So the rounds grow to about this long, which is
# also how long a request to stop may wait.
_ROUND_SECONDS = 15.0


def shared(comm: Comm, tiles: Sequence[Box], work: Callable[[Box], T]) -> list[T]:
    """What some work gives for each tile, in their order. The work must not communicate."""
    with agreed(comm):
        own = [work(tile) for tile in tiles[comm.rank :: comm.size]]
    found = comm.allgather(own)
    return [found[index % comm.size][index // comm.size] for index in range(len(tiles))]


def fill(
    comm: Comm,
    tiles: Tiles,
    make: Callable[[Box], Array | None],
    tell: Callable[[int, float], None] | None = None,
) -> None:
    """Make the tiles that are missing. Each round `tell`s how many are left, and for how long."""
    left, started, done, each = on_root(comm, tiles.missing), perf_counter(), 0, 1
    while left:
        count = each * comm.size if tell else len(left)
        shared(comm, left[:count], lambda tile: tiles.write(tile, make(tile)))
        done, left = done + len(left[:count]), left[count:]
        pace = comm.bcast(perf_counter() - started) / done
        each = min(2 * each, max(1, round(_ROUND_SECONDS / (pace * comm.size))))
        if tell:
            tell(len(left), pace * len(left))
