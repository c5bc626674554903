"""Eulerian RK2 transport, and the exact derivatives of the discrete scheme.

Several images step together, and share their exchanges. A step's record has, for each in turn, ∇m
followed by ∇q, for the state m and the midpoint q.
"""

from collections.abc import Iterable
from itertools import repeat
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


def per_image(record: Blocks) -> list[Blocks]:
    """Each image's part of a record."""
    size = 2 * record[0].ndim
    return [record[first : first + size] for first in range(0, len(record), size)]


class Transport:
    """Steps of size `step` for ∂m/∂t + v·∇m = 0, and for its derivatives. All collective."""

    def __init__(self, grid: Grid, velocity: Array, step: float) -> None:
        self._grid, self._lines = grid, grid.lines
        self._velocity, self._step = list(velocity), step
        self._work = [grid.empty()]

    def advance(self, images: Blocks, record: Blocks | None = None) -> None:
        """One step, in place."""
        h, lines, velocity = self._step, self._lines, self._velocity
        each = list(zip(images, self._midpoints(images), self._slopes(record), strict=False))
        with lines.together():
            for image, midpoint, (at_start, _) in each:
                lines.advect(image, velocity, midpoint, -h / 2, at_start, start=image)
        with lines.together():
            for image, midpoint, (_, at_midpoint) in each:
                lines.advect(midpoint, velocity, image, -h, at_midpoint)

    def displacement(self, axis: int, steps: int, out: Array) -> None:
        """Store a component of y − x after some steps, where y is the transported coordinate."""
        h, speed, midpoint = self._step, self._velocity[axis], self._work[0]
        out[...] = 0
        for step in range(steps):
            np.multiply(speed, -h / 2, out=midpoint)
            if step:
                midpoint += out
                self._lines.advect(out, self._velocity, midpoint, -h / 2)
            add_product(out, -h, speed)
            self._lines.advect(midpoint, self._velocity, out, -h)

    def advance_changes(
        self, changes: Blocks, direction: Array, record: Blocks, own_record: Blocks | None = None
    ) -> None:
        """One step, in place, for the images' `changes` as the velocity moves in `direction`."""
        h, midpoints = self._step, self._midpoints(changes)
        for midpoint, change in zip(midpoints, changes, strict=True):
            midpoint[...] = change
        for half, scale, sources, targets in (
            (0, -h / 2, changes, midpoints),
            (1, -h, midpoints, changes),
        ):
            kept = self._slopes(own_record)
            with self._lines.together():
                for source, target, slopes, own in zip(
                    sources, targets, self._halves(record), kept, strict=False
                ):
                    for speed, slope in zip(direction, slopes[half], strict=True):
                        add_product(target, scale, speed, slope)
                    self._lines.advect(source, self._velocity, target, scale, own[half])

    def linearized(self, direction: Array, records: Iterable[Blocks], count: int = 1) -> Blocks:
        """The derivatives of `count` final images in `direction`, from records in time order."""
        changes = list(self._grid.zeros(count))
        for record in records:
            self.advance_changes(changes, direction, record)
        return changes

    def adjoint(
        self, finals: Iterable[Array], records: Iterable[Blocks], force: Array | None = None
    ) -> Array:
        """The transpose of `linearized`, applied to `finals`, from the records in reverse.

        It is added to `force`, if that is given.
        """
        h, velocity, lines = self._step, self._velocity, self._lines
        force = self._grid.zeros(self._grid.ndim) if force is None else force
        adjoints = [final.copy() for final in finals]
        each = list(zip(adjoints, self._midpoints(adjoints), strict=True))
        for record in records:
            with lines.together():
                for adjoint, midpoint in each:
                    lines.add_flux_divergence(adjoint, velocity, midpoint, h, fresh=True)
            with lines.together():
                for (adjoint, midpoint), own in zip(each, per_image(record), strict=True):
                    _fused.add_force(force, adjoint, midpoint, own, h)
                    lines.add_flux_divergence(midpoint, velocity, adjoint, h / 2)
        return force

    def adjoint_change(
        self, final: Array, final_change: Array, direction: Array, records: Iterable[Blocks]
    ) -> Array:
        """The derivative of one image's `adjoint`. Each record is m's, then its change's."""
        h, velocity, lines, grid = self._step, self._velocity, self._lines, self._grid
        force, adjoint, change = grid.zeros(grid.ndim), final.copy(), final_change.copy()
        midpoints = midpoint, midpoint_change = grid.empty(2)
        for both in records:
            record, record_change = per_image(both)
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

    def _halves(self, record: Blocks) -> list[tuple[Blocks, Blocks]]:
        ndim = self._grid.ndim
        return [(own[:ndim], own[ndim:]) for own in per_image(record)]

    def _slopes(self, record: Blocks | None) -> Iterable[tuple[Blocks | None, Blocks | None]]:
        """Where each image's gradients are to be kept, if anywhere."""
        return repeat((None, None)) if record is None else self._halves(record)

    def _midpoints(self, images: Blocks) -> Blocks:
        self._work += [self._grid.empty() for _ in images[len(self._work) :]]
        return self._work[: len(images)]
