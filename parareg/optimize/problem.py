"""All that an optimiser sees of a problem."""

from collections.abc import Callable
from enum import StrEnum
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

from numpy.typing import NDArray

Vector: TypeAlias = NDArray[Any]
Operator: TypeAlias = Callable[[Vector], Vector]
InnerProduct: TypeAlias = Callable[[Vector, Vector], float]


class Point(Protocol):
    """The objective at `x`. It owns whatever its derivatives need."""

    x: Vector
    value: float

    @property
    def gradient(self) -> Vector:
        """The gradient, in the problem's inner product."""

    def precondition(self, residual: Vector) -> Vector:
        """An approximate inverse Hessian, which may vary from call to call."""

    def expected_curvature(self, direction: Vector) -> float:
        """⟨d, B d⟩ for the matrix B that `precondition` inverts."""


class CurvedPoint(Point, Protocol):
    """A point that also has Hessian products."""

    def hessian(self, direction: Vector) -> Vector:
        """The Hessian, or its Gauss-Newton part, times `direction`."""


P = TypeVar("P", bound=Point)
P_co = TypeVar("P_co", bound=Point, covariant=True)


class Line(Protocol[P_co]):
    """The objective along a ray, under one discretisation."""

    longest_step: float

    def at(self, step: float) -> P_co:
        """The point `step` directions away. Its value is infinite if it cannot be computed."""

    def decrease(self, value: float) -> float:
        """How far a trial's `value` lies below the ray's origin."""


class Problem(Protocol[P]):
    """An objective, and the geometry of its unknowns."""

    def inner(self, a: Vector, b: Vector) -> float:
        """The inner product."""

    def line(self, origin: P, direction: Vector) -> Line[P]:
        """The ray from `origin`, which may lose its Hessian to make room for the trials."""


class Step(NamedTuple):
    """What one iteration did."""

    length: float
    krylov_iterations: int = 0


class StopReason(StrEnum):
    """Why an optimisation ended. Only the first two are convergence."""

    GRADIENT_TOLERANCE = "gradient_tolerance"
    IDENTICAL_IMAGES = "identical_images"
    ITERATION_LIMIT = "iteration_limit"
    LINE_SEARCH_FAILED = "line_search_failed"
    LINEAR_ONLY = "linear_only"

    @property
    def converged(self) -> bool:
        """Whether a minimum was reached."""
        return self in (StopReason.GRADIENT_TOLERANCE, StopReason.IDENTICAL_IMAGES)
