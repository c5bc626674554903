"""Eulerian RK2 transport, and the exact derivatives of the discrete scheme.

A step's record is ∇m followed by ∇q, for the state m and the midpoint q.
"""

from collections.abc import Iterable
from math import ceil, pi

import numpy as np

from parareg.model.tape import Blocks
from parareg.spectral.grid import Grid
from parareg.spectral.pointwise import add_product
from parareg.spectral.ranks import Array, extent


def transport_rate(grid: Grid, velocity: Array) -> float:
    """The fastest turn of any mode's phase: a step of 1/n has CFL number rate/n. Collective."""
    rate = grid.zeros()
    for component, spacing in zip(velocity, grid.spacing, strict=True):
        add_product(rate, pi / spacing, np.abs(component))
    return extent(grid.comm, rate)[1]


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
        self._midpoint[...] = image
        self._lines.advect(image, self._velocity, self._midpoint, -h / 2, at_start)
        self._lines.advect(self._midpoint, self._velocity, image, -h, at_midpoint)

    def advance_displacement(self, component: Array, axis: int) -> None:
        """One step, in place, for a component of y − x, where y is the transported coordinate."""
        h, speed = self._step, self._velocity[axis]
        self._midpoint[...] = component
        for source, target, scale in (
            (component, self._midpoint, -h / 2),
            (self._midpoint, component, -h),
        ):
            add_product(target, scale, speed)
            self._lines.advect(source, self._velocity, target, scale)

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

    def adjoint(self, final: Array, records: Iterable[Blocks]) -> Array:
        """The transpose of `linearized`, applied to `final`, from the records in reverse."""
        h, velocity, lines = self._step, self._velocity, self._lines
        force, adjoint, midpoint = self._grid.zeros(self._grid.ndim), final.copy(), self._midpoint
        for record in records:
            midpoint[...] = 0
            lines.add_flux_divergence(adjoint, velocity, midpoint, h)
            self._add_force(force, adjoint, midpoint, record)
            adjoint += midpoint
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
            self._add_force(force, change, midpoint_change, record)
            self._add_force(force, adjoint, midpoint, record_change)
            adjoint += midpoint
            change += midpoint_change
            lines.add_flux_divergence(midpoint, velocity, adjoint, h / 2)
            lines.add_flux_divergence(midpoint_change, velocity, change, h / 2)
            lines.add_flux_divergence(midpoint, direction, change, h / 2)
        return force

    def _add_force(self, force: Array, adjoint: Array, midpoint: Array, record: Blocks) -> None:
        for component, at_start, at_midpoint in zip(force, *self._halves(record), strict=True):
            add_product(component, -self._step, adjoint, at_midpoint)
            add_product(component, -self._step / 2, midpoint, at_start)

    def _halves(self, record: Blocks) -> tuple[Blocks, Blocks]:
        return record[: self._grid.ndim], record[self._grid.ndim :]
