"""The whole Fourier transform, an axis at a time, through the pencils of mpi4py-fft's `PFFT`."""

from math import prod
from typing import NamedTuple

import numpy as np
from mpi4py_fft.pencil import Pencil

from parareg.spectral import planning
from parareg.spectral.cells import Cells
from parareg.spectral.exchange import Exchange, can_share, can_stack
from parareg.spectral.field import Shape
from parareg.spectral.ranks import Array
from parareg.spectral.strips import Kind, Pass, Strips, run


class _Leg(NamedTuple):
    """A layout of the modes, and the axes that are transformed in it, the last one first."""

    shape: Shape
    axes: list[Strips]


class Fourier:
    """Transforms of (components, ...) stacks, on the ranks that hold a block. Collective."""

    def __init__(self, grid: Cells) -> None:
        assert grid.subcomm and grid.team
        self._grid, last, parts = grid, grid.ndim - 1, grid.layout.parts
        pencil = Pencil(grid.subcomm, grid.mode_layout.shape, last)
        # Between nodes, all components travel together.
        self._stacks = prod(parts) > 1 and not can_share(grid.team)
        self._exchanges: list[Exchange] = []
        with planning.effort(grid.comm, grid.tuned_points, grid.dtype) as effort:
            rows = Strips.along(last, grid.local_shape, grid.dtype, effort)
            self._legs = [_Leg(pencil.subshape, [rows])]
            for axis in reversed(range(last)):
                if parts[axis] > 1 or prod(parts[1:]) > 1:
                    turned = pencil.pencil(axis)
                    if parts[axis] > 1:
                        transfer = pencil.transfer(turned, grid.complex_dtype)
                        self._exchanges.append(Exchange(transfer))
                        self._legs.append(_Leg(turned.subshape, []))
                    pencil = turned
                strips = Strips.along(axis, (*pencil.subshape, 2), grid.dtype, effort)
                self._legs[-1].axes.append(strips)
        self._work: dict[tuple[int, int], Array] = {}

    def forward(self, values: Array, modes: Array) -> None:
        """Store the modes of `values`; mode 0 is the mean."""
        count, scale = self._stack_size(modes), 1 / prod(self._grid.shape)
        for source, target in zip(_stacked(values, count), _stacked(modes, count), strict=True):
            stacks = [*(self._stack(i, count) for i in range(len(self._legs) - 1)), target]
            for index, (leg, stack) in enumerate(zip(self._legs, stacks, strict=True)):
                if index:
                    self._exchange(index - 1, count, stacks[index - 1], stack, back=False)
                for real, block in zip(source, stack, strict=True):
                    passes = [Pass(each, Kind.FORWARD, block, total=block) for each in leg.axes]
                    if not index:
                        passes[0] = passes[0]._replace(source=real, scale=scale)
                    run(passes)

    def backward(self, modes: Array, values: Array) -> None:
        """Store the field that has these modes."""
        count, last = self._stack_size(modes), len(self._legs) - 1
        for source, target in zip(_stacked(modes, count), _stacked(values, count), strict=True):
            for index, leg in reversed(list(enumerate(self._legs))):
                stack = self._stack(index, count)
                if index < last:
                    self._exchange(index, count, self._stack(index + 1, count), stack, back=True)
                for given, block, real in zip(source, stack, target, strict=True):
                    passes = [Pass(each, Kind.BACKWARD, block, total=block) for each in leg.axes]
                    if index == last:
                        passes[-1] = passes[-1]._replace(source=given)
                    if not index:
                        passes[0] = passes[0]._replace(total=real)
                    run(passes[::-1])

    def close(self) -> None:
        """Free MPI's datatypes and windows."""
        for exchange in self._exchanges:
            exchange.destroy()

    def _stack_size(self, modes: Array) -> int:
        count, layout = len(modes), self._grid.mode_layout
        return count if self._stacks and can_stack(count, layout, modes.itemsize) else 1

    def _stack(self, leg: int, count: int) -> Array:
        if (leg, count) not in self._work:
            shape = (count, *self._legs[leg].shape)
            self._work[leg, count] = np.empty(shape, self._grid.complex_dtype)
        return self._work[leg, count]

    def _exchange(
        self, index: int, count: int, source: Array, target: Array, *, back: bool
    ) -> None:
        exchange = self._exchanges[index] if count == 1 else self._exchanges[index].stacked(count)
        blocks = (source[0], target[0]) if count == 1 else (source, target)
        (exchange.backward if back else exchange.forward)(*blocks)


def _stacked(blocks: Array, count: int) -> Array:
    return blocks.reshape(-1, count, *blocks.shape[1:])
