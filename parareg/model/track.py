"""The images under a velocity, and their part of the objective's derivatives."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from parareg.model.distances import Distance, Match, SymmetricDistance
from parareg.model.preconditioner import EdgeTensor
from parareg.model.tape import Blocks, Storage, Tape
from parareg.model.transport import Transport, per_image
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


class Channel(NamedTuple):
    """A moving image, its distance from a fixed one, and how much that counts."""

    moving: Array
    distance: Distance
    weight: float = 1.0
    fixed: Array | None = None  # if it moves too, to meet the other halfway

    @property
    def images(self) -> list[Array]:
        """Those that are transported."""
        return [self.moving] if self.fixed is None else [self.moving, self.fixed]

    @property
    def times(self) -> tuple[float, ...]:
        """For how long each of them is. A negative time runs against the velocity."""
        return (1.0,) if self.fixed is None else (0.5, -0.5)

    def matches(self, images: Blocks) -> Sequence[Match]:
        """The distance where the images have become these, with its derivatives by each."""
        if self.fixed is None:
            return [self.distance(images[0])]
        return cast(SymmetricDistance, self.distance).both_ways(*images)

    def at_rest(self) -> Iterable[tuple[Array, float, Match]]:
        """Each image with its time and its match, before any transport."""
        return zip(self.images, self.times, self.matches(self.images), strict=True)


def distance_after(channels: Sequence[Channel], grid: Grid, velocity: Array, steps: int) -> float:
    """The weighted sum of the distances, by a transport that keeps no trajectory. Collective."""
    ends = [[image.copy() for image in channel.images] for channel in channels]
    for side, time in enumerate(channels[0].times):
        transport = Transport(grid, velocity, time / steps)
        for _ in range(steps):
            transport.advance([images[side] for images in ends])
    pairs = zip(channels, ends, strict=True)
    return sum(channel.weight * channel.matches(images)[0].value for channel, images in pairs)


class Tracks:
    """The channels' trajectories, in at most `capacity` blocks of `storage`. Collective.

    The moving images are one side, and any fixed images that move are a second one.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        grid: Grid,
        velocity: Array,
        steps: int,
        storage: Storage,
        capacity: float,
    ) -> None:
        self._channels, self._steps, self._storage = channels, steps, storage
        self._times, self._capacity = channels[0].times, capacity / len(channels[0].times)
        self._transports = [Transport(grid, velocity, time / steps) for time in self._times]
        starts = zip(*(channel.images for channel in channels), strict=True)
        size = 2 * grid.ndim * len(channels)
        with np.errstate(over="ignore", invalid="ignore"):
            self._tapes = [
                Tape(transport.advance, start, steps, size, storage, self._capacity)
                for transport, start in zip(self._transports, starts, strict=True)
            ]
        self.images = list(zip(*(tape.final for tape in self._tapes), strict=True))  # by channel

    @cached_property
    def _matches(self) -> list[list[tuple[float, Match]]]:
        """For each side, the channels' weights and matches."""
        pairs = zip(self._channels, self.images, strict=True)
        each = ([(own.weight, match) for match in own.matches(images)] for own, images in pairs)
        return list(map(list, zip(*each, strict=True)))

    def distances(self) -> list[float]:
        """Each channel's, weighted, at its transported images."""
        return [weight * match.value for weight, match in self._matches[0]]

    def add_force(self, force: Array, edges: EdgeTensor | None) -> None:
        """Add the distances' gradient to `force`, and the images' edges to `edges`."""
        sides = zip(self._times, self._transports, self._tapes, self._matches, strict=True)
        for time, transport, tape, matches in sides:
            records: Iterable[Blocks] = tape.backward()
            if edges:
                diagonals = [abs(time) * weight * match.diagonal() for weight, match in matches]
                records = edges.collect(records, self._steps, diagonals)
            finals = (_weighted(weight, match.derivative()) for weight, match in matches)
            transport.adjoint(finals, records, force)

    def add_curvature(self, direction: Array, force: Array, *, exact: bool) -> None:
        """Add the Gauss-Newton or exact Hessian times `direction`, if only one side moves."""
        (transport,), (tape,), (matches,) = self._transports, self._tapes, self._matches
        if exact:
            for channel, (weight, match) in zip(self._channels, matches, strict=True):
                force += weight * self._exact_curvature(channel.moving, match, direction)
            return
        changes = transport.linearized(direction, tape.forward(), len(self.images))
        finals = (
            _weighted(weight, match.curvature(change))
            for (weight, match), change in zip(matches, changes, strict=True)
        )
        transport.adjoint(finals, tape.backward(), force)

    def _exact_curvature(self, moving: Array, match: Match, direction: Array) -> Array:
        """One channel at a time, since each records a joint solve of twice its size."""
        transport, size = self._transports[0], 2 * moving.ndim
        unrecorded = [np.empty_like(moving) for _ in range(size)]

        def advance(state: Blocks, record: Blocks | None) -> None:
            own, of_change = per_image(record) if record else (unrecorded, None)
            transport.advance(state[:1], own)
            transport.advance_changes(state[1:], direction, own, of_change)

        start, capacity = [moving, np.zeros_like(moving)], 2 * self._capacity / len(self.images)
        tape = Tape(advance, start, self._steps, 2 * size, self._storage, capacity)
        finals = match.derivative(), match.curvature(tape.final[1], exact=True)
        return transport.adjoint_change(*finals, direction, tape.backward())


def _weighted(weight: float, values: Array) -> Array:
    return values if weight == 1 else weight * values
