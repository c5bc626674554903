"""Limited-memory BFGS, with the problem's preconditioner as its first inverse Hessian."""

from collections import deque
from collections.abc import Iterable
from typing import Generic

from parareg.optimize.line_search import armijo
from parareg.optimize.problem import P, Problem, Step, Vector
from parareg.spectral.pointwise import add_product

MEMORY = 6


class LBFGS(Generic[P]):
    """`pairs`, of a step and the gradient's change over it, are all the state besides `point`."""

    def __init__(
        self, problem: Problem[P], point: P, pairs: Iterable[tuple[Vector, Vector]] = ()
    ) -> None:
        self.point = point
        self.pairs = deque(pairs, MEMORY)
        self._problem = problem

    def step(self) -> Step | None:
        """Move `point` on by one iteration, or return None if no lower point is found."""
        found = armijo(self._problem, self.point, self._direction())
        if found is None and self.pairs:
            self.pairs.clear()
            return self.step()
        if found is None:
            return None
        point, length = found
        move, change = point.x - self.point.x, point.gradient - self.point.gradient
        if self._problem.inner(move, change) > 0:  # else the model would not be convex
            self.pairs.append((move, change))
        self.point = point
        return Step(length)

    def _direction(self) -> Vector:
        """The two-loop recursion."""
        inner = self._problem.inner
        curvatures = [inner(move, change) for move, change in self.pairs]
        residual, weights = -self.point.gradient, []
        for (move, change), curvature in zip(reversed(self.pairs), curvatures[::-1], strict=True):
            weights.append(inner(move, residual) / curvature)
            add_product(residual, -weights[-1], change)
        direction = self.point.precondition(residual)
        if self.pairs:
            # Match the last step's curvature. The usual ⟨y, B⁻¹y⟩ would cost a second solve.
            direction *= self.point.expected_curvature(self.pairs[-1][0]) / curvatures[-1]
        for (move, change), curvature in zip(self.pairs, curvatures, strict=True):
            add_product(direction, weights.pop() - inner(change, direction) / curvature, move)
        return direction
