"""Units of length and time, by the names that image files give them."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

_PREFIXES = {
    "": ("", 0), "kilo": ("k", 3), "hecto": ("h", 2), "deci": ("d", -1), "centi": ("c", -2),
    "milli": ("m", -3), "micro": ("u", -6), "nano": ("n", -9), "pico": ("p", -12),
    "femto": ("f", -15),
}  # fmt: skip
# By OME-Zarr's names: each unit's symbol and its size.
_LENGTHS = {
    f"{prefix}meter": (f"{letter}m", float(Fraction(10) ** (power + 3)))
    for prefix, (letter, power) in _PREFIXES.items()
} | {"angstrom": ("å", 1e-7), "inch": ("in", 25.4), "foot": ("ft", 304.8), "yard": ("yd", 914.4)}
_TIMES = {
    f"{prefix}second": (f"{letter}s", 10.0**power) for prefix, (letter, power) in _PREFIXES.items()
} | {"minute": ("min", 60.0), "hour": ("h", 3600.0), "day": ("d", 86400.0)}
_OTHER_NAMES = {
    "micron": "micrometer", "inches": "inch", "ångström": "angstrom", "sec": "second",
    "msec": "millisecond", "hr": "hour",
}  # fmt: skip


def length_unit(name: object) -> str | None:
    """The full name of a unit of length, however it is spelt; None for anything else."""
    return _named(name, _LENGTHS)


def millimetres(name: object) -> float | None:
    """The size of a unit of length."""
    return _LENGTHS[unit][1] if (unit := length_unit(name)) else None


def symbol(name: str) -> str:
    """The short name of a unit of length, as OME spells it."""
    unit = length_unit(name)
    return _LENGTHS[unit][0].replace("u", "µ").replace("å", "Å") if unit else name


def seconds(name: object) -> float | None:
    """The size of a unit of time."""
    return _TIMES[unit][1] if (unit := _named(name, _TIMES)) else None


def frame_interval(step: Any, unit: object = None) -> float | None:
    """The seconds between frames that a file states; None if it states none, or no time.

    A step with no unit counts seconds, as ITK and FSL take it. A bare 1 is only what writers put
    there when they do not know.
    """
    try:
        number = abs(float(step))
    except (TypeError, ValueError):
        return None
    size = seconds(unit) if unit else None if number == 1 else 1.0
    return number * size if size and 0 < number < 1e30 else None


def even_step(times: Sequence[float]) -> float | None:
    """The mean step between rising times, if no step strays from it by more than a tenth."""
    steps = [later - earlier for earlier, later in pairwise(times)]
    mean = sum(steps) / max(len(steps), 1)
    return mean if mean > 0 and all(abs(step - mean) <= mean / 10 for step in steps) else None


def _named(name: object, units: dict[str, tuple[str, float]]) -> str | None:
    text = str(name).strip().lower().replace("metre", "meter").replace("\\u00c5", "å")
    for micro in ("\\u00b5", "\\u03bc", "âµ", "µ", "μ"):  # ImageJ escapes it; some garble it
        text = text.replace(micro, "u")
    by_symbol = {short: full for full, (short, _) in units.items()}
    spellings = (by_symbol.get(t) or _OTHER_NAMES.get(t, t) for t in (text, text.removesuffix("s")))
    return next((full for full in spellings if full in units), None)
