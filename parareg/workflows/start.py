"""Where a run starts: an initialisation of the user's, or what its folder holds. All collective."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from parareg.analysis.composition import linear_of
from parareg.errors import InputError
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.results.checkpoint import Checkpoint
from parareg.results.contents import CHECKPOINT, RESULT, SUMMARY
from parareg.results.folder import Folder
from parareg.results.identity import Identity, refuse_another_run
from parareg.results.links import Step
from parareg.results.result import Result, load
from parareg.settings.request import Request
from parareg.solve.initial import InitialDeformation
from parareg.solve.setup import Start
from parareg.spectral.ranks import Array


@dataclass(frozen=True)
class Initialisation:
    """The initialisation of a run: a linear map, and what the deformation starts from."""

    linear: Array | None
    fingerprints: dict[str, str]
    start: Start = field(default_factory=Start)

    @classmethod
    def of(cls, request: Request, pair: Pair) -> "Initialisation":
        """Read `--initial-transform` or `--initial-velocity`."""
        comm, ndim = pair.comm, pair.fixed.geometry.ndim
        if path := request["initial_transform"]:
            grids = pair.fixed.geometry, pair.moving.geometry
            step = Step.between(path, comm, *grids, request["transform_convention"])
            if not step.is_linear:
                start = Start(deformation=InitialDeformation(step.name, step.links, grids[0], comm))
                return cls(np.eye(ndim + 1), {"initial field": step.fingerprint}, start)
            linear = linear_of(step.links)
            return cls(linear, {"initial transform": str(linear.tolist())})
        if path := request["initial_velocity"]:
            earlier = load(path, comm=comm)
            if earlier.fixed.ndim != ndim:
                raise InputError(
                    f"{path} holds a {earlier.fixed.ndim}D result, "
                    f"but the images are {ndim}D; give a result of the same fixed image"
                )
            if earlier.summary.get("started_from_field"):
                raise InputError(
                    f"{path} started from a deformation, which its velocity leaves out; "
                    "give it as --initial-transform"
                )
            if "blocks" in earlier.summary:
                raise InputError(f"{path} was solved in blocks; give it as --initial-transform")
            mark = {"initial velocity": str(earlier.summary["objective_rel"])}
            stiffness = earlier.summary.get("chosen_stiffness", 1.0)
            start = Start(earlier.stages, earlier.placed("velocity"), stiffness)
            return cls(earlier.linear, mark, start)
        return cls(None, {})


@dataclass(frozen=True)
class Earlier:
    """A run that a folder holds: stopped at a checkpoint, or finished."""

    path: Path
    identity: Identity
    run: Checkpoint | Result

    @classmethod
    def within(cls, folder: Folder) -> "Earlier | None":
        """The folder's run, if it has one."""
        if folder.has(CHECKPOINT):
            stopped = Checkpoint.read(folder.path / CHECKPOINT, folder.comm)
            return cls(folder.path / CHECKPOINT, stopped.identity, stopped)
        if folder.has(SUMMARY):
            # The file itself opens with no warning that a later run has set out to replace it.
            finished = load(folder.path / (RESULT if folder.has(RESULT) else ""), comm=folder.comm)
            return cls(folder.path, Identity.from_json(finished.summary), finished)
        return None

    @property
    def blocks(self) -> dict[str, Any] | None:
        """The summary's entry, if it is a finished run in blocks."""
        return self.run.summary.get("blocks") if isinstance(self.run, Result) else None

    def finished(
        self, fingerprints: dict[str, str], request: Request, overwrite: bool, notes: Notes
    ) -> Result | None:
        """The result, if this very run is done. Another run is refused, or may be overwritten."""
        result = self.run if isinstance(self.run, Result) else None
        changes = self.identity.differences(fingerprints, request.given)
        if changes and result and overwrite:
            return None
        conflicts = self.identity.differences(fingerprints, request.given, may_rise=True)
        refuse_another_run(self.path, conflicts)
        if changes and result:
            notes.warn(
                f"{changes[0]}, but the run was already finished; add --overwrite to redo it"
            )
        return result
