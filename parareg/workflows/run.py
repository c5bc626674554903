"""The circumstances of one registration, apart from its images and options."""

import os
from dataclasses import dataclass, field

from parareg.prepare.notes import Notes
from parareg.spectral.clock import Clock
from parareg.workflows.watch import Watch


@dataclass(frozen=True)
class Run:
    """How one registration is watched, and where it is kept."""

    notes: Notes
    watch: Watch = field(default_factory=Watch)
    output: str | os.PathLike[str] | None = None
    resume: bool = False
    overwrite: bool = False
    clock: Clock = field(default_factory=Clock)
