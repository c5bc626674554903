"""One moving image under a velocity, and its part of the objective's derivatives. Collective."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parareg.model.distances import Distance, Match
from parareg.model.preconditioner import EdgeTensor
from parareg.model.tape import Blocks, Storage, Tape
from parareg.model.transport import Transport
from parareg.spectral.ranks import Array


class Channel(NamedTuple):
    """A moving image, its distance from a fixed one, and how much that counts."""

    moving: Array
    distance: Distance
    weight: float = 1.0


class Track:
    """A channel's trajectory, in at most `capacity` blocks of `storage`."""

    def __init__(
        self, channel: Channel, transport: Transport, steps: int, storage: Storage, capacity: float
    ) -> None:
        self.channel, self._transport, self._steps = channel, transport, steps
        self._storage, self._capacity = storage, capacity
        self._record_size = size = 2 * channel.moving.ndim
        with np.errstate(over="ignore", invalid="ignore"):
            self._tape = Tape(transport.advance, [channel.moving], steps, size, storage, capacity)
        (self.image,) = self._tape.final

    @cached_property
    def match(self) -> Match:
        """The distance at the transported image."""
        return self.channel.distance(self.image)

    def add_force(self, force: Array, edges: EdgeTensor | None) -> None:
        """Add the distance's gradient to `force`, and the image's edges to `edges`."""
        records: Iterable[Blocks] = self._tape.backward()
        if edges:
            stiffness = self.channel.weight * self.match.stiffness()
            records = edges.collect(records, self._steps, stiffness)
        self._transport.adjoint(self._weighted(self.match.derivative()), records, force)

    def add_curvature(self, direction: Array, force: Array, *, exact: bool) -> None:
        """Add the Gauss-Newton or the exact Hessian times `direction` to `force`."""
        transport = self._transport
        if not exact:
            change = transport.linearized(direction, self._tape.forward())
            final = self._weighted(self.match.curvature(change))
            transport.adjoint(final, self._tape.backward(), force)
            return
        size, moving = self._record_size, self.channel.moving
        unrecorded = [np.empty_like(moving) for _ in range(size)]

        def advance(state: Blocks, record: Blocks | None) -> None:
            own, of_change = (record[:size], record[size:]) if record else (unrecorded, None)
            transport.advance(state[:1], own)
            transport.advance_change(state[1], direction, own, of_change)

        start = [moving, np.zeros_like(moving)]
        tape = Tape(advance, start, self._steps, 2 * size, self._storage, 2 * self._capacity)
        finals = self.match.derivative(), self.match.curvature(tape.final[1], exact=True)
        force += self.channel.weight * transport.adjoint_change(*finals, direction, tape.backward())

    def _weighted(self, values: Array) -> Array:
        return values if self.channel.weight == 1 else self.channel.weight * values
