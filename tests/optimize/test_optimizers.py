import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

from parareg.optimize.krylov import conjugate_gradients
from parareg.optimize.lbfgs import LBFGS
from parareg.optimize.line_search import armijo
from parareg.optimize.newton import NewtonKrylov


class Rosenbrock:
    """The problem, its points and its lines in one."""

    longest_step = np.inf
    inner = staticmethod(lambda a, b: float(a @ b))
    precondition = staticmethod(np.copy)

    def __init__(self, x, direction=None):
        self.x, self.direction = np.array(x), direction
        self.value, self.gradient = rosen(self.x), rosen_der(self.x)

    def hessian(self, direction):
        return rosen_hess_prod(self.x, direction)

    def expected_curvature(self, direction):
        return direction @ direction

    def line(self, origin, direction):
        return Rosenbrock(origin.x, direction)

    def at(self, step):
        return Rosenbrock(self.x + step * self.direction)

    def decrease(self, value):
        return self.value - value


@pytest.mark.parametrize("make", [LBFGS, lambda problem, point: NewtonKrylov(problem, point, 1.0)])
def test_optimisers_descend_to_rosenbrocks_minimum(make):
    start = Rosenbrock([0.2, 1.0, 0.5, 2.0])
    optimizer, values = make(start, start), [start.value]
    while len(values) < 100 and values[-1] > 1e-20 and optimizer.step():
        values.append(optimizer.point.value)
    assert values == sorted(values, reverse=True)
    np.testing.assert_allclose(optimizer.point.x, 1, atol=1e-8)


def test_line_search_refuses_to_climb():
    start = Rosenbrock([0.0, 0.0])
    assert armijo(start, start, start.gradient) is None


@given(seed=st.integers(0, 1000), varying=st.booleans())
def test_cg_solves_a_system_even_if_the_preconditioner_varies(seed, varying):
    random = np.random.default_rng(seed)
    root, right = random.normal(size=(12, 12)), random.normal(size=12)
    matrix = root @ root.T + 3 * np.eye(12)

    def precondition(residual):
        return residual * random.uniform(1, 1 + varying, 12)

    x, _ = conjugate_gradients(matrix.dot, right, precondition, np.dot, 1e-10, 500)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, right), atol=1e-8)


@pytest.mark.parametrize("diagonal", [[-1.0, -2.0, -3.0], [5.0, 1.0, -1.0]])
def test_cg_leaves_on_negative_curvature_with_a_descent_direction(diagonal):
    right = np.ones(3)
    x, iterations = conjugate_gradients(np.diag(diagonal).dot, right, np.copy, np.dot, 1e-12, 50)
    assert iterations <= 3
    assert x @ right > 0


def test_cg_returns_zero_for_a_zero_right_side():
    x, iterations = conjugate_gradients(np.copy, np.zeros(3), np.copy, np.dot, 0.1, 50)
    assert (x.tolist(), iterations) == ([0, 0, 0], 0)
