"""checkpoint.h5: a solver's snapshot, and the run that it belongs to. All collective."""

import json
from dataclasses import dataclass
from pathlib import Path

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import StoredFile, write_file
from parareg.results.identity import Identity
from parareg.results.migrations import migrated
from parareg.results.store import file_attributes, require_format
from parareg.settings import limits
from parareg.solve.state import Progress, Saved, Snapshot
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, Comm


def interval(chosen: float | None, last_cost: float = 0.0) -> float:
    """The seconds until the next checkpoint: the user's, or enough to keep checkpoints cheap."""
    if chosen is not None:
        return chosen
    return max(limits.SHORTEST_INTERVAL, last_cost / limits.CHECKPOINT_SHARE)


def write(path: Path, identity: Identity, linear: Array, snapshot: Snapshot, comm: Comm) -> None:
    """Replace the checkpoint in one step."""
    attributes = file_attributes(snapshot.placed)
    attributes["/"] |= {"iteration": snapshot.iteration, "level": snapshot.level}
    fields = snapshot.fields.beside({name: each.field for name, each in snapshot.placed.items()})
    write_file(
        path,
        comm,
        fields,
        attributes=attributes,
        arrays={"linear_transform": linear},
        texts={"state": comm.bcast(json.dumps(identity.to_json() | snapshot.state))},
        durable=True,
    )


@dataclass(frozen=True)
class Checkpoint:
    """A stored checkpoint. Its fields are read when the solver has grids for them."""

    identity: Identity
    linear: Array
    saved: Saved

    @classmethod
    def read(cls, path: Path, comm: Comm) -> "Checkpoint":
        """Refuse a damaged or newer file, and leave it in place."""

        def field(name: str, layout: Layout) -> Field:
            with StoredFile(path, comm) as stored:
                return stored.field(name, layout)

        with StoredFile(path, comm) as stored:
            require_format(stored, path)
            linear, names = stored.array("linear_transform"), stored.names()
            try:
                marks, velocity = stored.attributes(), stored.attributes("velocity")
                state = json.loads(stored.text("state"))
                state = migrated(state, marks["format_version"], str(marks["version"]))
                geometry = Geometry(stored.shape("velocity")[1:], velocity["voxel_to_world"])
                identity = Identity.from_json(state)
                Progress.from_json(state["progress"])
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"{path} is damaged: its state cannot be read") from error
        return cls(identity, linear, Saved(state, names, field, geometry))
