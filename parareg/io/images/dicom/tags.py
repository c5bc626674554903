"""The values of DICOM tags, which real files often state more loosely than the standard allows."""

from typing import Any

import numpy as np

from parareg.spectral.ranks import Array


class Tags:
    """The data sets that describe one frame. The most particular one that has a tag decides."""

    def __init__(self, header: Any, frame: int) -> None:
        self.groups = [
            *_flattened(header.get("PerFrameFunctionalGroupsSequence"), frame),
            *_flattened(header.get("SharedFunctionalGroupsSequence"), 0),
        ]
        detector = list(header.get("DetectorInformationSequence") or ())[:1]
        self._sources = [*self.groups, header, *detector]

    def get(self, name: str) -> Any:
        """The value; None if it is absent or empty."""
        return next((v for each in self._sources if (v := each.get(name)) not in (None, "")), None)

    def number(self, name: str) -> float | None:
        """The value, if it is one number."""
        return number(self.get(name))

    def numbers(self, name: str, length: int) -> Array | None:
        """The value, if it is so many numbers."""
        return numbers(self.get(name), length)


def listed(value: Any) -> list[Any]:
    """A value of any multiplicity, as a list."""
    if value is None:
        return []
    return list(value) if hasattr(value, "__len__") and not isinstance(value, str) else [value]


def number(value: Any) -> float | None:
    """A finite number, or None for anything else."""
    try:
        found = float(value)
    except (TypeError, ValueError):
        return None
    return found if abs(found) < 1e30 else None


def numbers(value: Any, length: int) -> Array | None:
    """So many finite numbers, or None for anything else."""
    found = [number(each) for each in listed(value)]
    return np.array(found, float) if len(found) == length and None not in found else None


def private(header: Any, group: int, element: int) -> Any:
    """The value of a manufacturer's own tag; None if it is absent."""
    return header[group, element].value if (group, element) in header else None


def printable(text: object) -> str:
    """A description that is fit for a message or for a line of another file's header."""
    return "".join(letter for letter in str(text) if letter.isprintable())


def _flattened(groups: Any, index: int) -> list[Any]:
    """The data sets within one item of a sequence of functional groups."""
    if not groups or index >= len(groups):
        return []
    return [e.value[0] for e in groups[index] if e.VR == "SQ" and e.value and not e.tag.is_private]
