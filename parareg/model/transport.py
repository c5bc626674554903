"""Eulerian RK2 transport, and the exact derivatives of the discrete scheme.

A step's record is ∇m followed by ∇q, for the state m and the midpoint q.
"""

from collections.abc import Iterable
from math import ceil, pi

import numpy as np

from parareg.model import _fused
from parareg.model.tape import Blocks
from parareg.spectral.grid import Grid
from parareg.spectral.pointwise import add_product
from parareg.spectral.ranks import Array


def transport_rate(grid: Grid, velocity: Array) -> float:
    """The fastest turn of any mode's phase: a step of 1/n has CFL number rate/n. Collective."""
    rate = grid.empty()
    _fused.sum_speeds(rate, velocity, [pi / spacing for spacing in grid.spacing])
    return grid.extent(rate)[1]


def steps_for(rate: float, cfl: float) -> int:
    """The fewest steps over unit time that keep the CFL number within `cfl`."""
    return max(1, ceil(rate / cfl))


class Transport:
    """Steps of size `step` for ∂m/∂t + v·∇m = 0, and for its derivatives. All collective."""

    def __init__(self, grid: Grid, velocity: Array, step: float) -> None:
        self._grid, self._lines = grid, grid.lines
        self._velocity, self._step = list(velocity), step
        self._midpoint = grid.empty()

    def advance(self, state: Blocks, record: Blocks | None = None) -> None:
        """One step, in place, for the state (m,)."""
        (image,), h = state, self._step
        at_start, at_midpoint = (None, None) if record is None else self._halves(record)
        self._lines.advect(image, self._velocity, self._midpoint, -h / 2, at_start, start=image)
        self._lines.advect(self._midpoint, self._velocity, image, -h, at_midpoint)

    def displacement(self, axis: int, steps: int, out: Array) -> None:
        """Store a component of y − x after some steps, where y is the transported coordinate."""
        h, speed, midpoint = self._step, self._velocity[axis], self._midpoint
        out[...] = 0
        for step in range(steps):
            np.multiply(speed, -h / 2, out=midpoint)
            if step:
                midpoint += out
                self._lines.advect(out, self._velocity, midpoint, -h / 2)
            add_product(out, -h, speed)
            self._lines.advect(midpoint, self._velocity, out, -h)

    def advance_change(
        self, change: Array, direction: Array, record: Blocks, own_record: Blocks | None = None
    ) -> None:
        """One step, in place, for the image's `change` as the velocity moves in `direction`."""
        h, midpoint = self._step, self._midpoint
        at_start, at_midpoint = self._halves(record)
        own = (None, None) if own_record is None else self._halves(own_record)
        midpoint[...] = change
        for source, target, scale, slopes, kept in (
            (change, midpoint, -h / 2, at_start, own[0]),
            (midpoint, change, -h, at_midpoint, own[1]),
        ):
            for speed, slope in zip(direction, slopes, strict=True):
                add_product(target, scale, speed, slope)
            self._lines.advect(source, self._velocity, target, scale, kept)

    def linearized(self, direction: Array, records: Iterable[Blocks]) -> Array:
        """The derivative of the final image in `direction`, from the records in time order."""
        change = self._grid.zeros()
        for record in records:
            self.advance_change(change, direction, record)
        return change

    def adjoint(self, final: Array, records: Iterable[Blocks], force: Array | None = None) -> Array:
        """The transpose of `linearized`, applied to `final`, from the records in reverse.

        It is added to `force`, if that is given.
        """
        h, velocity, lines = self._step, self._velocity, self._lines
        force = self._grid.zeros(self._grid.ndim) if force is None else force
        adjoint, midpoint = final.copy(), self._midpoint
        for record in records:
            lines.add_flux_divergence(adjoint, velocity, midpoint, h, fresh=True)
            _fused.add_force(force, adjoint, midpoint, record, h)
            lines.add_flux_divergence(midpoint, velocity, adjoint, h / 2)
        return force

    def adjoint_change(
        self, final: Array, final_change: Array, direction: Array, records: Iterable[Blocks]
    ) -> Array:
        """The derivative of `adjoint` in `direction`. Each record is m's, then its change's."""
        h, velocity, lines, grid = self._step, self._velocity, self._lines, self._grid
        force, adjoint, change = grid.zeros(grid.ndim), final.copy(), final_change.copy()
        midpoints = midpoint, midpoint_change = grid.empty(2)
        for both in records:
            record, record_change = both[: 2 * grid.ndim], both[2 * grid.ndim :]
            midpoints[...] = 0
            lines.add_flux_divergence(adjoint, velocity, midpoint, h)
            lines.add_flux_divergence(change, velocity, midpoint_change, h)
            lines.add_flux_divergence(adjoint, direction, midpoint_change, h)
            _fused.add_force(force, change, midpoint_change, record, h)
            _fused.add_force(force, adjoint, midpoint, record_change, h)
            lines.add_flux_divergence(midpoint, velocity, adjoint, h / 2)
            lines.add_flux_divergence(midpoint_change, velocity, change, h / 2)
            lines.add_flux_divergence(midpoint, direction, change, h / 2)
        return force

    def _halves(self, record: Blocks) -> tuple[Blocks, Blocks]:
        return record[: self._grid.ndim], record[self._grid.ndim :]
