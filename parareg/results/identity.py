"""What makes two runs the same run: the one test for pairs, sweeps, series and templates."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.settings import further, metrics
from parareg.settings.catalogue import INPUTS, RUNNING, flag
from parareg.settings.presets import Defaults
from parareg.settings.request import Request
from parareg.version import __version__

_MOST_NAMED = 6
_NO_ARTICLE = re.compile(r"\w+ [0-9]+|the .*")  # Roles such as "frame 3" take none.


class AnotherRunError(InputError):
    """A folder holds another run than the one that is asked for."""


@dataclass(frozen=True)
class Identity:
    """Digests of a run's inputs, its options as chosen, and the defaults that it began with."""

    fingerprints: dict[str, str]
    options: dict[str, Any]
    defaults: Defaults
    given: tuple[str, ...] = ()  # the names of the options that the user gave
    begun_by: str = __version__  # the release that began the run

    def to_json(self) -> dict[str, Any]:
        """As a checkpoint holds it."""
        return vars(self) | {"defaults": self.defaults.to_json()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Identity":
        """From a checkpoint's state, or from a summary."""
        defaults = Defaults.from_json(stored.get("defaults"))
        given, begun_by = stored.get("given", ()), stored.get("begun_by") or stored["version"]
        return cls(stored["fingerprints"], stored["options"], defaults, tuple(given), begun_by)

    def continued_by(self, request: Request) -> Request:
        """The request, with this run's value for each option that it leaves out."""
        return request.continuing(self.options, self.defaults, self.given)

    def differences(
        self,
        fingerprints: Mapping[str, str] | None,
        given: Mapping[str, Any],
        *,
        may_rise: bool = False,
    ) -> list[str]:
        """What sets a command apart from this run. For the same run, the list is empty.

        Args:
            fingerprints: Of the command's inputs; None if they have not been read.
            given: Its options. One that is left out keeps its stored value.
            may_rise: Whether a higher limit on the iterations leaves it the same run.
        """
        roles = {} if fingerprints is None else self.fingerprints | dict(fingerprints)
        found = [
            f"{'the ' * (not _NO_ARTICLE.fullmatch(role))}{role} differs"
            for role in roles
            if not _same(self.fingerprints.get(role, ""), (fingerprints or {}).get(role, ""))
        ]
        stored = self.defaults.values | self.options
        for name in (name for name in given if name in stored.keys() - INPUTS - RUNNING):
            old, new = stored[name], json.loads(json.dumps(given[name]))
            has_risen = may_rise and name == "max_iterations" and old is not None and new > old
            if new != old and not has_risen and (name, new) != ("metric", metrics.AUTO):
                shown = "not given" if old is None else old
                found.append(f"{flag(name)} was {shown} and is now {new}")
        pairs = (further.PAIRS.read(each.get("also") or ()) for each in (stored, given))
        return found + list(further.differences(*pairs))

    def left_out(self, given: Mapping[str, Any], also_given: Iterable[str] = ()) -> list[str]:
        """The options that this run was given, and that a complete list of options now lacks."""
        files = (name for name in INPUTS if self.options.get(name))
        return [
            f"{flag(name)} was given and is now left out"
            for name in sorted({*self.given, *also_given, *files} - given.keys() - RUNNING)
        ]


def refuse_another_run(path: Path, differences: list[str]) -> None:
    """Refuse to go on with the run in `path` if there are differences, and name the first few."""
    if differences:
        named = differences[:_MOST_NAMED] + ["and more"] * (len(differences) > _MOST_NAMED)
        raise AnotherRunError(
            f"{path} is from another run: {'; '.join(named)}. "
            "Repeat that run's command, or start afresh with --overwrite or another folder"
        )


def release_warnings(begun_by: str | None, what: str) -> list[str]:
    """What to say when this release goes on with a run, a sweep or the like that another began."""
    if begun_by == __version__:
        return []
    other = f"parareg {begun_by}" if begun_by else "an earlier release of parareg"
    return [
        f"{other} began this {what}, and {__version__} goes on with it; "
        "a map may differ a little from what either would find alone"
    ]


def _same(stored: str, now: str) -> bool:
    """A matrix stands for itself, and its last bits depend on the release that read its file."""
    if stored[:2] == now[:2] == "[[":
        one, other = json.loads(stored), json.loads(now)
        return len(one) == len(other) and np.allclose(one, other, rtol=1e-9, atol=1e-9)
    return stored == now
