"""Transfers between pencil layouts: through shared memory on a node, else by mpi4py-fft."""

import os
import shutil
from contextlib import suppress
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Transfer

from parareg.spectral import meter
from parareg.spectral.field import Box, Layout, Shape
from parareg.spectral.ranks import MIN, Array, Comm, on_this_node, reduce

_SHARED_FOLDER = "/dev/shm"
_SPARE = 3  # other groups of ranks on the node may be about to take as much
_LARGEST_STACK = 1 << 28  # bytes; with more, the number of messages no longer matters


def can_share(comm: Comm) -> bool:
    """Whether all ranks are on one node, and the user lets them share memory. Collective."""
    with on_this_node(comm) as node:
        allowed = node.size == comm.size and os.environ.get("PARAREG_SHARED_MEMORY") != "0"
    return bool(reduce(comm, allowed, MIN))


def can_stack(count: int, layout: Layout, itemsize: int) -> bool:
    """Whether so many blocks are small enough to travel together. The same on every rank."""
    return count * prod(side.stop for side in layout.box_of(0)) * itemsize <= _LARGEST_STACK


class Window:
    """An array in memory that the ranks of one node share. Every call is collective.

    MPI unlinks its file once all have mapped it, so a killed run leaves nothing behind.
    """

    def __init__(self, window: MPI.Win, comm: Comm, shape: Shape, dtype: np.dtype[Any]) -> None:
        self._window, self.comm = window, comm
        memory: Any = window.Shared_query(0)[0]
        self.array: Array = np.ndarray(shape, dtype, memory)
        window.Lock_all(MPI.MODE_NOCHECK)

    @classmethod
    def open(cls, comm: Comm, shape: Shape, dtype: np.dtype[Any]) -> "Window | None":
        """None if the ranks cannot share, or there is too little room, as in many containers."""
        size, room, window = prod(shape) * dtype.itemsize, np.inf, None
        with suppress(OSError):
            room = shutil.disk_usage(_SHARED_FOLDER).free
        if not (can_share(comm) and reduce(comm, room, MIN) > _SPARE * size):
            return None
        with suppress(MPI.Exception, NotImplementedError):
            window = MPI.Win.Allocate_shared(size * (comm.rank == 0), 1, comm=comm)
        if not reduce(comm, window is not None, MIN) or window is None:
            return None
        shared = cls(window, comm, shape, dtype)
        shared.array[shared.block(0)] = 0  # takes the room now, and near the rank that uses it
        shared.meet()
        return shared

    def block(self, axis: int) -> Box:
        """This rank's part, if the array is cut along `axis`."""
        return Layout.slabs(self.comm, self.array.shape, axis).box

    def meet(self) -> None:
        """Wait for all ranks, and see what they have written."""
        with meter.exchanges:
            self._window.Sync()
            self.comm.Barrier()
            self._window.Sync()

    def close(self) -> None:
        """Free the memory."""
        del self.array
        self._window.Unlock_all()
        self._window.Free()


class Exchange:
    """mpi4py-fft's `Transfer`, metered, and through a window where there can be one."""

    def __init__(self, transfer: Transfer, *, share: bool = True) -> None:
        self.transfer = transfer
        self._window = Window.open(transfer.comm, transfer.shape, transfer.dtype) if share else None
        # Layout A has its axis whole, and so is cut along B's.
        cut = (transfer.axisB, transfer.axisA)
        self._blocks = [self._window.block(axis) for axis in cut] if self._window else []
        self._stacks: dict[int, Exchange] = {}

    @property
    def sends(self) -> bool:
        """Whether it goes by messages."""
        return self._window is None

    def stacked(self, count: int) -> "Exchange":
        """The same for `count` arrays at once, in as few messages as one takes."""
        if count not in self._stacks:
            one = self.transfer
            sides = (count, *one.subshapeA), one.axisA + 1, (count, *one.subshapeB), one.axisB + 1
            transfer = Transfer(one.comm, (count, *one.shape), one.dtype, *sides)
            self._stacks[count] = Exchange(transfer, share=False)
        return self._stacks[count]

    def forward(self, source: Array, target: Array) -> None:
        """From layout A to layout B."""
        self._run(source, target, 0)

    def backward(self, source: Array, target: Array) -> None:
        """From layout B to layout A."""
        self._run(source, target, 1)

    def destroy(self) -> None:
        """Free MPI's datatypes, those of its stacked forms too, and the window."""
        for stack in self._stacks.values():
            stack.destroy()
        self.transfer.destroy()
        if self._window:
            self._window.close()

    def _run(self, source: Array, target: Array, way: int) -> None:
        transfer, window = self.transfer, self._window
        with meter.exchanges:
            if window:
                window.array[self._blocks[way]] = source
                window.meet()
                target[...] = window.array[self._blocks[1 - way]]
                window.meet()
            else:
                (transfer.backward if way else transfer.forward)(source, target)
        cut = transfer.axisB if way else transfer.axisA
        staying = source.nbytes // source.shape[cut] * target.shape[cut]
        meter.count_sent(transfer.comm.size - 1, source.nbytes - staying)
