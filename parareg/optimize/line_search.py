"""Armijo's backtracking line search."""

from math import isfinite

from parareg.optimize.problem import P, Problem, Vector

_SUFFICIENT_DECREASE = 1e-4
_MOST_TRIALS = 12


def armijo(problem: Problem[P], origin: P, direction: Vector) -> tuple[P, float] | None:
    """The first point along `direction` that lowers the objective enough, and its step."""
    slope = problem.inner(origin.gradient, direction)
    if not slope < 0:
        return None
    line = problem.line(origin, direction)
    step = min(1.0, line.longest_step)
    for _ in range(_MOST_TRIALS):
        trial = line.at(step)
        decrease = line.decrease(trial.value)
        if decrease >= -_SUFFICIENT_DECREASE * step * slope:
            return trial, step
        del trial  # frees its trajectory for the next one
        # The minimum of the parabola through what is known, within safe limits.
        shrink = 0.5 * slope * step / (slope * step + decrease) if isfinite(decrease) else 0.5
        step *= min(max(shrink, 0.1), 0.5)
    return None
