"""Arrays split in blocks over the ranks, and the one routine that moves their parts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from math import prod
from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI

from parareg.spectral import meter
from parareg.spectral.ranks import Array, Comm

Shape: TypeAlias = tuple[int, ...]
Box: TypeAlias = tuple[slice, ...]
_Run: TypeAlias = tuple[int, int, int]  # first global index, first place in the result, length

_THINNEST_SLAB = 4
_CHUNK_POINTS = 1 << 16
_MOST_WORDS = 1 << 27  # in one message, which is then at most 1 GiB
_FETCH_TAG = 27183


@dataclass(frozen=True)
class Layout:
    """A grid cut into `parts[axis]` blocks along each axis, dealt to the ranks in C order.

    The cuts are mpi4py-fft's. A rank may hold nothing: there may be more ranks than blocks.
    """

    comm: Comm
    shape: Shape
    parts: Shape

    @classmethod
    def slabs(cls, comm: Comm, shape: Sequence[int], axis: int = 0) -> "Layout":
        """Cut along one axis only."""
        parts = [1] * len(shape)
        parts[axis] = min(comm.size, shape[axis])
        return cls(comm, tuple(shape), tuple(parts))

    @classmethod
    def balanced(cls, comm: Comm, shape: Sequence[int]) -> "Layout":
        """Slabs along the first axis, cut along the second too when they would be thin."""
        if shape[0] >= _THINNEST_SLAB * comm.size:
            return cls.slabs(comm, shape)
        cuts = MPI.Compute_dims(comm.size, 2) + [1] * (len(shape) - 2)
        return cls(comm, tuple(shape), tuple(map(min, cuts, shape)))

    @cached_property
    def cuts(self) -> tuple[Array, ...]:
        """Per axis, where each block starts, and where the last one ends."""
        return tuple(
            np.arange(parts + 1) * (size // parts) + np.minimum(np.arange(parts + 1), size % parts)
            for size, parts in zip(self.shape, self.parts, strict=True)
        )

    def box_of(self, rank: int) -> Box:
        """The block that `rank` holds."""
        if rank >= prod(self.parts):
            return (slice(0, 0),) * len(self.shape)
        place = np.unravel_index(rank, self.parts)
        return tuple(
            slice(int(cuts[i]), int(cuts[i + 1])) for cuts, i in zip(self.cuts, place, strict=True)
        )

    @cached_property
    def box(self) -> Box:
        """This rank's block."""
        return self.box_of(self.comm.rank)

    @property
    def local_shape(self) -> Shape:
        """The shape of this rank's block."""
        return tuple(side.stop - side.start for side in self.box)

    def indices(self, halo: int = 0) -> list[Array]:
        """Per axis, the global indices of this rank's block, grown by `halo` unless empty."""
        halo *= prod(self.local_shape) > 0
        return [np.arange(side.start - halo, side.stop + halo) for side in self.box]

    def owners(self, indices: Array) -> Array:
        """The rank that holds each of the (d, n) global indices."""
        places = [
            np.searchsorted(c, i, "right") - 1 for c, i in zip(self.cuts, indices, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(places, self.parts))

    def row_chunks(self) -> Iterator[slice]:
        """Cache-sized runs of local rows. All ranks get equally many, so some may be empty."""
        rows, *others = (side.stop for side in self.box_of(0))
        step, own = max(1, _CHUNK_POINTS // prod(others)), self.local_shape[0]
        for start in range(0, rows, step):
            yield slice(min(start, own), min(start + step, own))


@dataclass(frozen=True)
class Field:
    """This rank's block of a distributed array. Component axes, if any, come first."""

    layout: Layout
    values: Array

    @classmethod
    def split(cls, layout: Layout, whole: Array) -> "Field":
        """Keep this rank's block of an array that every rank has whole."""
        return cls(layout, np.ascontiguousarray(whole[of_each_component(layout.box)]))

    @property
    def components(self) -> Shape:
        """The shape of the value at one point: () for a scalar field."""
        return self.values.shape[: -len(self.layout.shape)]

    def gather(self) -> Array:
        """The whole array on every rank, for small data. Collective."""
        return self.fetch([np.arange(size) for size in self.layout.shape])

    def redistribute(self, layout: Layout) -> "Field":
        """The same array in another layout on the same communicator. Collective."""
        return self if layout == self.layout else Field(layout, self.fetch(layout.indices()))

    def fetch(self, indices: Sequence[Array]) -> Array:
        """The values at the product of one global index array per axis. Collective.

        Each rank asks for its own indices, or for none. An index outside the grid gives zero.
        """
        layout, comm = self.layout, self.layout.comm
        wanted = [_runs(axis_indices) for axis_indices in indices]
        result = np.zeros((*self.components, *map(len, indices)), self.values.dtype)
        with meter.exchanges:
            sent, requests = [], []
            for rank, theirs in enumerate(comm.allgather(wanted)):
                for source, target in _overlaps(theirs, layout.box):
                    if rank == comm.rank:
                        result[of_each_component(target)] = self.values[of_each_component(source)]
                        continue
                    sent.append(np.ascontiguousarray(self.values[of_each_component(source)]))
                    requests += [comm.Isend(part, rank, _FETCH_TAG) for part in _parts(sent[-1])]
            meter.count_sent(len(sent), sum(block.nbytes for block in sent))
            for rank in range(prod(layout.parts)):
                if rank == comm.rank:
                    continue
                for _, target in _overlaps(wanted, layout.box_of(rank)):
                    block = np.empty_like(result[of_each_component(target)], order="C")
                    for part in _parts(block):
                        comm.Recv(part, rank, _FETCH_TAG)
                    result[of_each_component(target)] = block
            MPI.Request.Waitall(requests)
        return result


def of_each_component(box: Box) -> Any:
    """The index of a box on the last axes, behind any component axes."""
    return (..., *box)


def as_message(block: Array) -> Array:
    """A contiguous array as unsigned words, which MPI can send whatever the data's type."""
    return block.reshape(-1).view(f"u{min(block.itemsize, 8)}")


def _parts(block: Array) -> list[Array]:
    """A block as messages that MPI can count."""
    words = as_message(block)
    return [words[at : at + _MOST_WORDS] for at in range(0, len(words), _MOST_WORDS)]


def _runs(indices: Array) -> list[_Run]:
    if len(indices) == 0:
        return []
    places = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1).tolist(), len(indices)]
    return [(int(indices[a]), a, b - a) for a, b in pairwise(places)]


def _overlaps(wanted: list[list[_Run]], box: Box) -> Iterator[tuple[Box, Box]]:
    """Each piece of `box` that is wanted: where it lies in the block, and in the result."""
    per_axis = []
    for runs, side in zip(wanted, box, strict=True):
        clipped = [(max(i, side.start), min(i + n, side.stop), at - i) for i, at, n in runs]
        per_axis.append(
            [
                (slice(low - side.start, high - side.start), slice(low + shift, high + shift))
                for low, high, shift in clipped
                if low < high
            ]
        )
    for piece in product(*per_axis):
        source, target = zip(*piece, strict=True)
        yield source, target
