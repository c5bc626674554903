"""Which optimisation comes next: the levels, then repairs of the map or the search for βv."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, inf, log

import numpy as np

from parareg.analysis.jacobian import Regularity
from parareg.settings.options import Settings
from parareg.settings.tuning import solver as tuning
from parareg.spectral.ranks import Array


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
    stiffness: float = 1.0  # scales βv and βw, as the images ask

    def iteration_limit(self, settings: Settings) -> int:
        """The level's iterations are shared among its rounds; a repair gets a few more."""
        if self.repairs:
            return (
                tuning.FIRST_REPAIR_ITERATIONS + self.repairs - 1 if settings.max_iterations else 0
            )
        if self.divergence_bounds:
            return ceil(settings.max_iterations / 2)
        return settings.max_iterations


@dataclass(frozen=True)
class Trial:
    """One solve in the search for βv."""

    beta_v: float
    det_f_min: float
    met_bound: bool
    iterations: int
    residual_rel: float


def first_stage(settings: Settings) -> Stage:
    """The coarsest level."""
    bounds = None
    if settings.jacobian_bounds and not settings.incompressible:
        # log det ∇y is the integral of −∇·v along a path.
        share = 1 - settings.constants.bounds_margin
        low, high = (-share * log(b) for b in reversed(settings.jacobian_bounds))
        bounds = (low, high)
    return Stage(0, 1.0 if settings.search_beta else settings.beta_v, settings.strain_limit, bounds)


def next_planned(stage: Stage, levels: int) -> Stage | None:
    """The next round or level, or None when it is time to look at the map."""
    if stage.divergence_bounds and stage.round + 1 < tuning.MULTIPLIER_ROUNDS:
        return replace(stage, round=stage.round + 1)
    if stage.level + 1 < levels:
        return replace(stage, level=stage.level + 1, round=0)
    return None


def shortfall(measured: Regularity, settings: Settings) -> str | None:
    """How an exported map breaks its promise, and what to change; None if it does not."""
    found = measured.deformable_jacobian
    if measured.folds:
        wall = "lower --strain-limit" if settings.strain_limit else "set --strain-limit 1.5"
        return f"the map folds at {measured.folds} voxels; raise --beta-v or --beta-w, or {wall}"
    if settings.jacobian_bounds:
        low, high = settings.jacobian_bounds
        if not low <= found.min <= found.max <= high:
            return (
                f"the Jacobian spans {found.min:.4g} to {found.max:.4g}, outside the bounds "
                f"{low:g} to {high:g}; widen them, or raise --beta-v or --max-iterations"
            )
    if settings.search_beta and measured.det_f.min <= settings.search_beta:
        return (
            f"det F falls to {measured.det_f.min:.4g} even at --beta-v 1; "
            "lower the bound of --search-beta, or raise --beta-w"
        )
    return None


def next_repair(stage: Stage, settings: Settings) -> Stage | None:
    """The stage for a map that falls short, or None if it is to be left as it is."""
    if stage.repairs == tuning.MOST_REPAIRS or not (stage.strain_limit or settings.jacobian_bounds):
        return None
    bounds = stage.divergence_bounds
    return replace(
        stage,
        divergence_bounds=bounds and (tuning.RETREAT * bounds[0], tuning.RETREAT * bounds[1]),
        firmness=tuning.FIRMING * stage.firmness,
        repairs=stage.repairs + 1,
    )


def safe_range(settings: Settings) -> tuple[float, float]:
    """The Jacobians that a repair leaves alone. Those near a limit would cross it next."""
    if settings.jacobian_bounds:
        low, high = settings.jacobian_bounds
        return low**tuning.NEAR_BOUND, high**tuning.NEAR_BOUND
    return tuning.NEARLY_FOLDED, inf


def stiffened(stiffness: Array | float, paths: Array) -> Array:
    """The local stiffness after a repair along `paths`, which run from 0 to 1."""
    return np.asarray(
        stiffness + paths * (tuning.FIRST_STIFFNESS + (tuning.STIFFNESS_GROWTH - 1) * stiffness)
    )


def next_beta(trials: Sequence[Trial]) -> float | None:
    """Divide by ten until a trial breaks the bound, then bisect; None when done."""
    met = [trial.beta_v for trial in trials if trial.met_bound]
    broken = [trial.beta_v for trial in trials if not trial.met_bound]
    if not broken:
        return 10.0 ** -len(trials) if min(met) > tuning.SMALLEST_BETA * 1.5 else None
    descent = [trial.met_bound for trial in trials].index(False) + 1
    if not met or len(trials) - descent >= tuning.BISECTIONS:
        return None
    return (min(met) + max(broken)) / 2
