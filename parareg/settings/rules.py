"""What values an option takes. A rule reads the command line's text and Python's values alike."""

import math
import os
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from parareg.errors import InputError

USUAL_OUTPUTS = (
    "warped", "displacement", "inverse_displacement", "jacobian", "linear_transform", "report",
)  # fmt: skip
LOG_JACOBIANS = ("log_jacobian", "deformable_log_jacobian")  # written only if they are named
OUTPUT_NAMES = (*USUAL_OUTPUTS, *LOG_JACOBIANS)


@dataclass(frozen=True, eq=False)
class Held:
    """An object that was given in place of a file. Unlike an array, it has a truth value."""

    value: Any


@dataclass(frozen=True)
class Rule:
    """`read` returns the value in its usual form, or None if it is not what is `expected`."""

    expected: str
    read: Callable[[Any], Any]
    metavar: str | tuple[str, ...] | None  # None for a flag


def choice(*names: str) -> Rule:
    """One of some words."""
    return Rule(
        f"one of {', '.join(names)}",
        lambda value: value if isinstance(value, str) and value in names else None,
        "|".join(names),
    )


def choice_from(table: Collection[str], *others: str) -> Rule:
    """One of the `others`, or the name of any row that `table` has when the value is read."""
    return replace(choice(*others, *table), read=lambda value: choice(*others, *table).read(value))


def number(expected: str, allowed: Callable[[float], bool], metavar: str = "X") -> Rule:
    """A finite number."""

    def read(value: Any) -> float | None:
        parsed = _number(value)
        return parsed if parsed is not None and allowed(parsed) else None

    return Rule(expected, read, metavar)


def positive(metavar: str = "X") -> Rule:
    """A number above zero, within what single precision can work with."""
    return number("a number above 0 (from 1e-12 to 1e12)", lambda x: 1e-12 <= x <= 1e12, metavar)


def non_negative(metavar: str = "X") -> Rule:
    """Zero or more."""
    return number("a number from 0 to 1e12", lambda x: 0 <= x <= 1e12, metavar)


def count(least: int, most: int) -> Rule:
    """A whole number."""

    def read(value: Any) -> int | None:
        parsed = _number(value)
        return (
            int(parsed)
            if parsed is not None and parsed % 1 == 0 and least <= parsed <= most
            else None
        )

    return Rule(f"a whole number from {least} to {most}", read, "N")


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message on an unknown name: the nearest known one, if any is near."""
    return "".join(f"; did you mean {m}?" for m in get_close_matches(name.lower(), list(known), 1))


def checked_flag(name: str, value: Any) -> bool:
    """A keyword that is true or false. Any text would count as true, even "no"."""
    if value is None or (isinstance(value, bool | np.bool_ | Integral) and value in (0, 1)):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {value!r}")


def _number(value: Any) -> float | None:
    if isinstance(value, bool) or not isinstance(value, str | Real):
        return None
    try:
        parsed = float(value)
    except (ValueError, OverflowError):
        return None
    return parsed if math.isfinite(parsed) else None


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) or np.ndim(value) == 1 else []


def _bounds(value: Any) -> tuple[float, float] | None:
    match [_number(each) for each in _listed(value)]:
        case [float(low), float(high)] if 0 < low < 1 < high:
            return low, high
    return None


def _process_grid(value: Any) -> tuple[int, ...] | None:
    text = isinstance(value, str | Integral)
    parts = [
        count(1, 10**6).read(p) for p in (str(value).lower().split("x") if text else _listed(value))
    ]
    return tuple(parts) if len(parts) in (1, 2) and all(parts) else None


def _channels(value: Any) -> str | None:
    parts = str(value).split(",") if isinstance(value, str | Integral) else _listed(value)
    named = [str(part).strip() for part in parts]
    return ",".join(named) if len(named) in (1, 2) and all(named) else None


def _path_or_object(value: Any) -> Any:
    """What an object holds is for its reader to judge."""
    return _path(value) if isinstance(value, str | os.PathLike | Real | bytes) else value


def _path_or_held(value: Any) -> str | Held | None:
    found = _path_or_object(value)
    return found if isinstance(found, str | Held | None) else Held(found)


def _outputs(value: Any) -> tuple[str, ...] | None:
    """A file's name stands for its output too."""
    words = value.split(",") if isinstance(value, str) else _listed(value)
    names = {str(word).strip().partition(".")[0].replace("-", "_") for word in words}
    if names == {"none"} or (not names and isinstance(value, list | tuple)):
        return ()
    return (
        tuple(n for n in OUTPUT_NAMES if n in names) if names and names <= {*OUTPUT_NAMES} else None
    )


def _path(value: Any) -> str | None:
    return os.fspath(value) or None if isinstance(value, str | os.PathLike) else None


FLAG = Rule("True or False", lambda v: bool(v) if isinstance(v, bool | np.bool_) else None, None)
TRANSFORM = Rule("a path, or in Python a result, a matrix or a transform", _path_or_held, "FILE")
OUTPUTS = Rule(f"none, or some of {', '.join(OUTPUT_NAMES)}", _outputs, "NAME[,NAME]")
FOLDER = Rule("a path", _path, "DIR")
IMAGE = Rule("a path or an array", _path_or_object, "FILE")
POINTS = Rule("a path or an (n, d) array", _path_or_object, "FILE")
CHANNELS = Rule("one or two channels, such as 1 or DAPI,0", _channels, "C[,C]")
BOUNDS = Rule(
    "two numbers with 0 < LO < 1 < HI (for a Jacobian of just 1, use --incompressible)",
    _bounds,
    ("LO", "HI"),
)
PROCESS_GRID = Rule("P or PxQ, such as 4 or 2x2", _process_grid, "P[xQ]")
