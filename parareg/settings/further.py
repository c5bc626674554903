"""The value of `--also`: a list of further pairs, each with its weight and its metric."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from parareg.settings import rules
from parareg.settings.metrics import AUTO, LABELS, METRICS

_METRIC = rules.choice_from(METRICS, AUTO, LABELS)


class Also(NamedTuple):
    """One pair as it was asked for. Once the run has chosen, `metric` is no longer auto."""

    fixed: Any
    moving: Any
    weight: float = 1.0
    metric: str = AUTO


def differences(stored: Sequence[Also] | None, given: Sequence[Also] | None) -> Iterator[str]:
    """The weights and metrics that a stored run cannot go on with. Images have fingerprints."""
    for number, (old, new) in enumerate(zip(stored or (), given or (), strict=False), 1):
        if old.weight != new.weight:
            yield f"the weight of further pair {number} was {old.weight} and is now {new.weight}"
        elif new.weight and new.metric not in (AUTO, old.metric):
            yield f"the metric of further pair {number} was {old.metric} and is now {new.metric}"


def _one(entry: Any) -> Also | None:
    if not isinstance(entry, list | tuple) or not 2 <= len(entry) <= 4:
        return None
    readers = rules.IMAGE, rules.IMAGE, rules.non_negative(), _METRIC
    parts = [rule.read(part) for rule, part in zip(readers, entry, strict=False)]
    return None if any(part is None for part in parts) else Also(*parts)


def _all(value: Any) -> tuple[Also, ...] | None:
    if not isinstance(value, list | tuple):
        return None
    pairs = tuple(filter(None, map(_one, value)))
    return pairs if len(pairs) == len(value) else None


PAIRS = rules.Rule(
    "FIXED MOVING [WEIGHT [METRIC]], with a weight from 0 to 1e12 and a metric that is "
    f"{_METRIC.expected} (in Python and in sweeps, a list of such lists)",
    _all,
    ("FIXED MOVING", "WEIGHT"),
)
