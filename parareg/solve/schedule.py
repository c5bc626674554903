"""Which optimisation comes next: the levels, then repairs of the map or the search for βv."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, inf, log

import numpy as np

from parareg.analysis.jacobian import Regularity
from parareg.settings.options import Options
from parareg.spectral.ranks import Array

_MULTIPLIER_ROUNDS = 2  # on each level
_BOUNDS_MARGIN = 0.18  # of the range, for the gap between ∇·v and the exported field
_BISECTIONS = 5
_SMALLEST_BETA = 1e-8

# A repair stiffens the velocity where the map fell short, and tightens the bounds a little.
_MOST_REPAIRS = 12
_FIRST_REPAIR_ITERATIONS = 4
_FIRST_STIFFNESS, _STIFFNESS_GROWTH = 0.3, 3.0
_RETREAT, _FIRMING = 0.96, 1.2
_NEARLY_FOLDED = 0.05
_NEAR_BOUND = 0.98  # of its logarithm


@dataclass(frozen=True)
class Stage:
    """One optimisation, which starts from where the last one ended."""

    level: int
    beta_v: float
    strain_limit: float
    divergence_bounds: tuple[float, float] | None = None
    firmness: float = 1.0  # scales the weight of the bounds
    round: int = 0  # multiplier updates made on this level
    repairs: int = 0

    def iteration_limit(self, options: Options) -> int:
        """The level's iterations are shared among its rounds; a repair gets a few more."""
        if self.repairs:
            return _FIRST_REPAIR_ITERATIONS + self.repairs - 1 if options.max_iterations else 0
        if self.divergence_bounds:
            return ceil(options.max_iterations / 2)
        return options.max_iterations


@dataclass(frozen=True)
class Trial:
    """One solve in the search for βv."""

    beta_v: float
    det_f_min: float
    met_bound: bool
    iterations: int
    residual_rel: float


def first_stage(options: Options) -> Stage:
    """The coarsest level."""
    bounds = None
    if options.jacobian_bounds and not options.incompressible:
        # log det ∇y is the integral of −∇·v along a path.
        low, high = (-(1 - _BOUNDS_MARGIN) * log(b) for b in reversed(options.jacobian_bounds))
        bounds = (low, high)
    return Stage(0, 1.0 if options.search_beta else options.beta_v, options.strain_limit, bounds)


def next_planned(stage: Stage, levels: int) -> Stage | None:
    """The next round or level, or None when it is time to look at the map."""
    if stage.divergence_bounds and stage.round + 1 < _MULTIPLIER_ROUNDS:
        return replace(stage, round=stage.round + 1)
    if stage.level + 1 < levels:
        return replace(stage, level=stage.level + 1, round=0)
    return None


def shortfall(measured: Regularity, options: Options) -> str | None:
    """How an exported map breaks its promise, and what to change; None if it does not."""
    found = measured.deformable_jacobian
    if measured.folds:
        wall = "lower --strain-limit" if options.strain_limit else "set --strain-limit 1.5"
        return f"the map folds at {measured.folds} voxels; raise --beta-v or --beta-w, or {wall}"
    if options.jacobian_bounds:
        low, high = options.jacobian_bounds
        if not low <= found.min <= found.max <= high:
            return (
                f"the Jacobian spans {found.min:.4g} to {found.max:.4g}, outside the bounds "
                f"{low:g} to {high:g}; widen them, or raise --beta-v or --max-iterations"
            )
    if options.search_beta and measured.det_f.min <= options.search_beta:
        return (
            f"det F falls to {measured.det_f.min:.4g} even at --beta-v 1; "
            "lower the bound of --search-beta, or raise --beta-w"
        )
    return None


def next_repair(stage: Stage, options: Options) -> Stage | None:
    """The stage for a map that falls short, or None if it is to be left as it is."""
    if stage.repairs == _MOST_REPAIRS or not (stage.strain_limit or options.jacobian_bounds):
        return None
    bounds = stage.divergence_bounds
    return replace(
        stage,
        divergence_bounds=bounds and (_RETREAT * bounds[0], _RETREAT * bounds[1]),
        firmness=_FIRMING * stage.firmness,
        repairs=stage.repairs + 1,
    )


def safe_range(options: Options) -> tuple[float, float]:
    """The Jacobians that a repair leaves alone. Those near a limit would cross it next."""
    if options.jacobian_bounds:
        low, high = options.jacobian_bounds
        return low**_NEAR_BOUND, high**_NEAR_BOUND
    return _NEARLY_FOLDED, inf


def stiffened(stiffness: Array | float, paths: Array) -> Array:
    """The local stiffness after a repair along `paths`, which run from 0 to 1."""
    return np.asarray(stiffness + paths * (_FIRST_STIFFNESS + (_STIFFNESS_GROWTH - 1) * stiffness))


def next_beta(trials: Sequence[Trial]) -> float | None:
    """Divide by ten until a trial breaks the bound, then bisect; None when done."""
    met = [trial.beta_v for trial in trials if trial.met_bound]
    broken = [trial.beta_v for trial in trials if not trial.met_bound]
    if not broken:
        return 10.0 ** -len(trials) if min(met) > _SMALLEST_BETA * 1.5 else None
    descent = [trial.met_bound for trial in trials].index(False) + 1
    if not met or len(trials) - descent >= _BISECTIONS:
        return None
    return (min(met) + max(broken)) / 2
