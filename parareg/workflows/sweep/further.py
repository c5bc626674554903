"""The key `also` of a sweep, whose value holds several paths. Nothing here communicates."""

from collections.abc import Callable
from typing import Any

from parareg.errors import InputError
from parareg.settings.further import PAIRS


def with_paths(given: Any, change: Callable[[Any], str], what: str = "also") -> list[list[Any]]:
    """The further pairs as they were written, with each path changed."""
    if PAIRS.read(given) is None:
        raise InputError(f"{what} must be {PAIRS.expected}, not {given!r}")
    return [[*map(change, entry[:2]), *entry[2:]] for entry in given]


def is_varied(given: Any) -> bool:
    """Whether it lists several values, each of which is a list of pairs."""
    return isinstance(given, list) and all(
        isinstance(value, list) and all(isinstance(pair, list) for pair in value) for value in given
    )


def of_cell(cell: str) -> list[list[str]]:
    """A table's cell, such as `f2.nii;m2.nii | f3.nii;m3.nii;0.5`."""
    return [[part.strip() for part in pair.split(";")] for pair in cell.split("|")]
