"""The inexact Newton-Krylov method."""

from math import sqrt
from typing import Generic, TypeVar

from parareg.optimize.krylov import conjugate_gradients
from parareg.optimize.line_search import armijo
from parareg.optimize.problem import CurvedPoint, Problem, Step

C = TypeVar("C", bound=CurvedPoint)

_MOST_KRYLOV_ITERATIONS = 500


class NewtonKrylov(Generic[C]):
    """Solves each Newton system more exactly as the gradient falls below `reference_norm`."""

    def __init__(self, problem: Problem[C], point: C, reference_norm: float) -> None:
        self.point = point
        self._problem, self._reference_norm = problem, reference_norm

    def step(self) -> Step | None:
        """Move `point` on by one iteration, or return None if no lower point is found."""
        point, inner = self.point, self._problem.inner
        norm = sqrt(inner(point.gradient, point.gradient))
        forcing = min(0.5, sqrt(norm / self._reference_norm))
        direction, iterations = conjugate_gradients(
            point.hessian,
            -point.gradient,
            point.precondition,
            inner,
            forcing,
            _MOST_KRYLOV_ITERATIONS,
        )
        found = armijo(self._problem, point, direction)
        if found is None:
            return None
        self.point, length = found
        return Step(length, iterations)
