"""Limited-memory BFGS, with the problem's preconditioner as its first inverse Hessian."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, Protocol

import numpy as np

from parareg.optimize.line_search import armijo
from parareg.optimize.problem import InnerProduct, P, Problem, Step, Vector
from parareg.spectral.pointwise import add_product

MEMORY = 6


class Subspace(Protocol):
    """Where curvature is learnt. Elsewhere, the preconditioner is trusted."""

    def pack(self, vector: Vector, /) -> Vector:
        """A vector's part in the subspace, as a new array."""

    def add(self, packed: Vector, vector: Vector, /) -> None:
        """Add a packed vector to a whole one."""

    def inner(self, a: Vector, b: Vector, /) -> float:
        """The inner product of packed vectors."""


@dataclass(frozen=True)
class _Everything:
    product: InnerProduct

    def pack(self, vector: Vector) -> Vector:
        return vector.copy()

    def add(self, packed: Vector, vector: Vector) -> None:
        vector += packed

    def inner(self, a: Vector, b: Vector) -> float:
        return self.product(a, b)


class LBFGS(Generic[P]):
    """`pairs`, of a step and the gradient's change over it, are all the state besides `point`.

    They are packed, if there is a `subspace`.
    """

    def __init__(
        self,
        problem: Problem[P],
        point: P,
        pairs: Iterable[tuple[Vector, Vector]] = (),
        subspace: Subspace | None = None,
    ) -> None:
        self.point = point
        self.pairs = deque(pairs, MEMORY)
        self._problem, self._space = problem, subspace or _Everything(problem.inner)

    def step(self) -> Step | None:
        """Move `point` on by one iteration, or return None if no lower point is found."""
        found = armijo(self._problem, self.point, self._direction())
        if found is None and self.pairs:
            self.pairs.clear()
            return self.step()
        if found is None:
            return None
        (point, length), pack = found, self._space.pack
        move, change = pack(point.x - self.point.x), pack(point.gradient - self.point.gradient)
        if self._space.inner(move, change) > 0:  # else the model would not be convex
            self.pairs.append((move, change))
        self.point = point
        return Step(length)

    def _direction(self) -> Vector:
        """The two-loop recursion."""
        space, residual = self._space, -self.point.gradient
        if not self.pairs:
            return self.point.precondition(residual)
        curvatures = [space.inner(move, change) for move, change in self.pairs]
        packed, weights = space.pack(residual), []
        total = np.zeros_like(packed)
        for (move, change), curvature in zip(reversed(self.pairs), curvatures[::-1], strict=True):
            weights.append(space.inner(move, packed) / curvature)
            for each in (packed, total):
                add_product(each, -weights[-1], change)
        space.add(total, residual)
        direction = self.point.precondition(residual)
        # Match the last step's curvature. The usual ⟨y, B⁻¹y⟩ would cost a second solve.
        residual[...] = total[...] = 0
        space.add(self.pairs[-1][0], residual)
        direction *= self.point.expected_curvature(residual) / curvatures[-1]
        packed = space.pack(direction)
        for (move, change), curvature in zip(self.pairs, curvatures, strict=True):
            weight = weights.pop() - space.inner(change, packed) / curvature
            for each in (packed, total):
                add_product(each, weight, move)
        space.add(total, direction)
        return direction
