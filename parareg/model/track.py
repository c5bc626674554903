"""The moving images under a velocity, and their part of the objective's derivatives."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parareg.model.distances import Distance, Match
from parareg.model.preconditioner import EdgeTensor
from parareg.model.tape import Blocks, Storage, Tape
from parareg.model.transport import Transport, per_image
from parareg.spectral.ranks import Array


class Channel(NamedTuple):
    """A moving image, its distance from a fixed one, and how much that counts."""

    moving: Array
    distance: Distance
    weight: float = 1.0


class Tracks:
    """The channels' trajectories, in at most `capacity` blocks of `storage`. Collective."""

    def __init__(
        self,
        channels: Sequence[Channel],
        transport: Transport,
        steps: int,
        storage: Storage,
        capacity: float,
    ) -> None:
        self._channels, self._transport, self._steps = channels, transport, steps
        self._storage, self._capacity = storage, capacity
        start = [channel.moving for channel in channels]
        size = sum(2 * image.ndim for image in start)
        with np.errstate(over="ignore", invalid="ignore"):
            self._tape = Tape(transport.advance, start, steps, size, storage, capacity)
        self.images = self._tape.final

    @cached_property
    def _matches(self) -> list[tuple[float, Match]]:
        pairs = zip(self._channels, self.images, strict=True)
        return [(channel.weight, channel.distance(image)) for channel, image in pairs]

    def distances(self) -> list[float]:
        """Each channel's, weighted, at its transported image."""
        return [weight * match.value for weight, match in self._matches]

    def add_force(self, force: Array, edges: EdgeTensor | None) -> None:
        """Add the distances' gradient to `force`, and the images' edges to `edges`."""
        records: Iterable[Blocks] = self._tape.backward()
        if edges:
            diagonals = [weight * match.diagonal() for weight, match in self._matches]
            records = edges.collect(records, self._steps, diagonals)
        finals = (_weighted(weight, match.derivative()) for weight, match in self._matches)
        self._transport.adjoint(finals, records, force)

    def add_curvature(self, direction: Array, force: Array, *, exact: bool) -> None:
        """Add the Gauss-Newton or the exact Hessian times `direction` to `force`."""
        if exact:
            for channel, (weight, match) in zip(self._channels, self._matches, strict=True):
                force += weight * self._exact_curvature(channel.moving, match, direction)
            return
        changes = self._transport.linearized(direction, self._tape.forward(), len(self.images))
        finals = (
            _weighted(weight, match.curvature(change))
            for (weight, match), change in zip(self._matches, changes, strict=True)
        )
        self._transport.adjoint(finals, self._tape.backward(), force)

    def _exact_curvature(self, moving: Array, match: Match, direction: Array) -> Array:
        """One channel at a time, since each records a joint solve of twice its size."""
        transport, size = self._transport, 2 * moving.ndim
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
