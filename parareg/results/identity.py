"""What makes two runs the same run."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.settings.presets import Defaults
from parareg.settings.request import Request
from parareg.version import __version__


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

    def require_same(self, fingerprints: dict[str, str], request: Request, path: Path) -> None:
        """Refuse to go on with other inputs or other given options, naming what differs."""
        differences = [
            f"the {role} differs"
            for role in sorted(self.fingerprints.keys() | fingerprints.keys())
            if not _same(self.fingerprints.get(role, ""), fingerprints.get(role, ""))
        ] + self.continued_by(request).differences()
        if differences:
            raise InputError(
                f"{path} is from another run: {'; '.join(differences)}. "
                "Repeat that run's command, or start afresh with --overwrite or another folder"
            )


def _same(stored: str, now: str) -> bool:
    """A matrix stands for itself, and its last bits depend on the release that read its file."""
    if stored[:2] == now[:2] == "[[":
        one, other = json.loads(stored), json.loads(now)
        return len(one) == len(other) and np.allclose(one, other, rtol=1e-9, atol=1e-9)
    return stored == now
