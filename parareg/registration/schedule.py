"""Which optimisation comes next: the levels, then repairs of the map or the search for βv."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, log

from parareg.analysis.jacobian import Regularity
from parareg.registration.options import Options
from parareg.registration.presets import KNOBS

_MULTIPLIER_ROUNDS = KNOBS["rounds"]  # on each level
_MOST_REPAIRS = 8
_FEWEST_REPAIR_ITERATIONS = 4
_BISECTIONS = 5
_SMALLEST_BETA = 1e-8
_BOUNDS_MARGIN = KNOBS.get(
    "bmargin", 0.08
)  # of the range, for the gap between ∇·v and the exported field


@dataclass(frozen=True)
class Stage:
    """One optimisation, which starts from where the last one ended."""

    level: int
    beta_v: float
    strain_limit: float
    divergence_bounds: tuple[float, float] | None = None
    firmness: float = 1.0  # scales the walls' weights
    round: int = 0  # multiplier updates made on this level
    repairs: int = 0

    def iteration_limit(self, options: Options) -> int:
        """The level's iterations are shared among its rounds; a repair gets a few more."""
        if self.repairs:
            share = max(options.max_iterations // 3, _FEWEST_REPAIR_ITERATIONS)
            return min(share, options.max_iterations)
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


def next_repair(stage: Stage, measured: Regularity, options: Options) -> Stage | None:
    """Tighter walls for a map that falls short, or None if there are none to tighten."""
    if stage.repairs == _MOST_REPAIRS or not (stage.strain_limit or options.jacobian_bounds):
        return None
    bounds, limit = stage.divergence_bounds, stage.strain_limit
    if bounds and options.jacobian_bounds and not measured.folds:
        found, (low, high) = measured.deformable_jacobian, options.jacobian_bounds
        bounds = (bounds[0] * _retreat(found.max, high), bounds[1] * _retreat(found.min, low))
    # Central differences miss the true Jacobian where the strain is great, whatever ∇·v is.
    if measured.folds or not bounds or stage.repairs >= 1:
        limit = 0.8 * (limit or 2.0)
    return replace(
        stage,
        strain_limit=limit,
        divergence_bounds=bounds,
        firmness=2 * stage.firmness,
        repairs=stage.repairs + 1,
    )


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


def _retreat(found: float, bound: float) -> float:
    """The factor on a bound of ∇·v that brings an overshoot back inside, with a little to spare."""
    overshoot = log(found) / log(bound)
    return 1.0 if overshoot <= 1 else max(0.96 / overshoot, 0.6)
