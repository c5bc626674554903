"""The record of a time-stepping solve, replayed in either direction within a memory budget."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from math import ceil, isqrt
from typing import TypeAlias

from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array

Blocks: TypeAlias = Sequence[Array]
# Advances the state in place, and stores the step's derivatives in the record, if there is one.
Advance: TypeAlias = Callable[[Blocks, Blocks | None], None]


class Storage:
    """Room for `capacity` scalar blocks per tape. They are reused, since new pages are slow."""

    def __init__(self, grid: Grid, capacity: float = float("inf")) -> None:
        self.capacity = capacity
        self._grid = grid
        self._free: list[Array] = []

    def lend(self, count: int, borrower: object) -> list[Array]:
        """Blocks that come back when `borrower` is dropped."""
        blocks = [self._free.pop() if self._free else self._grid.empty() for _ in range(count)]
        weakref.finalize(borrower, self._free.extend, blocks)
        return blocks

    def clear(self) -> None:
        """Give up the blocks that are not lent."""
        self._free.clear()


def fewest_states(steps: int) -> int:
    """The fewest states with which a tape can replay `steps` steps backward."""
    return _states_needed(steps, isqrt(steps))


class Tape:
    """Runs `steps` steps from `start`, and gives each step's record again on demand. Collective.

    It keeps the records if `capacity` blocks hold them. Otherwise it keeps every state, or every
    few, and recomputes. The records are the same bit for bit. One is valid until the next is
    drawn.
    """

    def __init__(
        self,
        advance: Advance,
        start: Blocks,
        steps: int,
        record_size: int,
        storage: Storage,
        capacity: float,
    ) -> None:
        self._advance, self._steps = advance, steps
        self.final = state = [block.copy() for block in start]

        def borrow(count: int, size: int) -> list[list[Array]]:
            return [storage.lend(size, self) for _ in range(count)]

        self.stride = 0  # steps between stored states; 0 when the records are stored instead
        if steps * record_size <= capacity:
            self._records = borrow(steps, record_size)
            for record in self._records:
                advance(state, record)
            return
        strides = range(1, isqrt(steps) + 1)
        fitting = (k for k in strides if _states_needed(steps, k) * len(start) <= capacity)
        self.stride = next(fitting, strides[-1])
        self._records = borrow(1, record_size)
        self._milestones = borrow(ceil(steps / self.stride), len(start))
        self._segment = borrow(self.stride, len(start))
        for step in range(steps):
            if step % self.stride == 0:
                _copy(state, self._milestones[step // self.stride])
            advance(state, None)

    def forward(self) -> Iterator[Blocks]:
        """The records, first step first."""
        if not self.stride:
            yield from self._records
            return
        state, record = self._segment[0], self._records[0]
        _copy(self._milestones[0], state)
        for _ in range(self._steps):
            self._advance(state, record)
            yield record

    def backward(self) -> Iterator[Blocks]:
        """The records, last step first."""
        if not self.stride:
            yield from reversed(self._records)
            return
        for index, milestone in reversed(list(enumerate(self._milestones))):
            segment = self._segment[: self._steps - index * self.stride]
            _copy(milestone, segment[0])
            for earlier, later in pairwise(segment):
                _copy(earlier, later)
                self._advance(later, None)
            for state in reversed(segment):
                self._advance(state, self._records[0])
                yield self._records[0]


def _states_needed(steps: int, stride: int) -> int:
    return ceil(steps / stride) + stride


def _copy(source: Blocks, target: Blocks) -> None:
    for block, place in zip(source, target, strict=True):
        place[...] = block
