"""`--search-beta`: the smallest βv that keeps det F above a bound, as Mang and Biros find it."""

from collections.abc import Sequence
from dataclasses import dataclass

from parareg.settings.tuning import solver as tuning


@dataclass(frozen=True)
class Trial:
    """One solve of the search."""

    beta_v: float
    det_f_min: float
    met_bound: bool
    iterations: int
    residual_rel: float


def next_beta(trials: Sequence[Trial]) -> float | None:
    """Divide βv by ten until a trial breaks the bound, and then bisect. None ends the search."""
    met = [trial.beta_v for trial in trials if trial.met_bound]
    broken = [trial.beta_v for trial in trials if not trial.met_bound]
    if not broken:
        return 10.0 ** -len(trials) if min(met) > tuning.SMALLEST_BETA * 1.5 else None
    descent = [trial.met_bound for trial in trials].index(False) + 1
    if not met or len(trials) - descent >= tuning.BISECTIONS:
        return None
    return (min(met) + max(broken)) / 2
