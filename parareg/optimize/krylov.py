"""Flexible preconditioned conjugate gradients."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from parareg.optimize.problem import InnerProduct, Operator, Vector
from parareg.spectral.pointwise import add_product, along


class KrylovSolution(NamedTuple):
    """An approximate solution, and the matrix products that it took."""

    x: Vector
    iterations: int


def conjugate_gradients(
    matrix: Operator,
    right_side: Vector,
    precondition: Operator,
    inner: InnerProduct,
    tolerance: float,
    most_iterations: int,
) -> KrylovSolution:
    """Solve until the residual is `tolerance` times the right side, or curvature is negative.

    Each direction is made conjugate to the last one explicitly, so the preconditioner may vary.
    The result always has a positive inner product with a right side that is not zero.
    """
    x, residual = np.zeros_like(right_side), right_side.copy()
    goal = tolerance * sqrt(inner(residual, residual))
    if goal == 0:
        return KrylovSolution(x, 0)
    direction = precondition(residual)
    for iteration in range(1, most_iterations + 1):
        product = matrix(direction)
        curvature = inner(direction, product)
        if not curvature > 0:
            return KrylovSolution(direction if iteration == 1 else x, iteration)
        step = inner(residual, direction) / curvature
        add_product(x, step, direction)
        add_product(residual, -step, product)
        if iteration == most_iterations or sqrt(inner(residual, residual)) <= goal:
            break
        preconditioned = precondition(residual)
        weight = inner(preconditioned, product) / curvature
        direction = along(preconditioned, -weight, direction)
        del preconditioned, product  # makes room for the next product
    return KrylovSolution(x, iteration)
