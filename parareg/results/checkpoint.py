"""checkpoint.h5: a solve's state, in a form that does not depend on the ranks. All collective."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parareg.errors import InputError
from parareg.io.hdf5 import StoredFile, write_file
from parareg.settings.options import flag
from parareg.solve.state import Progress, Unknowns
from parareg.results.store import Placed, file_attributes, require_format
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array, Comm

# Options that leave the iterates alone. Inputs are compared by content, so files may move.
_FREE_OPTIONS = {
    "memory", "process_grid", "checkpoint_every", "no_export", "no_report", "fixed_mask",
    "moving_mask", "initial_transform", "initial_velocity",
}  # fmt: skip
_VALUES = ("weight", "multiplier", "stiffness")  # the unknowns that are not held as modes
_SHORTEST_INTERVAL, _SHARE_OF_TIME = 300.0, 0.03


@dataclass(frozen=True)
class Identity:
    """What makes two runs the same run."""

    fingerprints: dict[str, str]
    options: dict[str, Any]

    def require_same(self, earlier: dict[str, Any], path: Path) -> None:
        """Refuse to go on from an earlier run of other inputs or options, naming what differs."""
        old_inputs, old_options = earlier["fingerprints"], earlier["options"]
        differences = [
            f"the {role} differs"
            for role in sorted(self.fingerprints.keys() | old_inputs.keys())
            if self.fingerprints.get(role) != old_inputs.get(role)
        ]
        for name, old in old_options.items():
            new = self.options.get(name, old)
            if (
                new != old
                and name not in _FREE_OPTIONS
                and not (name == "max_iterations" and new > old)
            ):
                differences.append(f"{flag(name)} was {old} and is now {new}")
        if differences:
            raise InputError(
                f"{path} is from another run: {'; '.join(differences)}. "
                "Repeat that run's command, or start afresh with --overwrite or another folder"
            )


def interval(chosen: float | None, last_cost: float = 0.0) -> float:
    """The seconds until the next checkpoint: the user's, or enough to keep checkpoints cheap."""
    return max(_SHORTEST_INTERVAL, last_cost / _SHARE_OF_TIME) if chosen is None else chosen


def write(
    path: Path,
    identity: Identity,
    linear: Array,
    grid: Grid,
    progress: Progress,
    unknowns: Unknowns,
    readable: dict[str, Placed],
) -> None:
    """Replace the checkpoint in one step. `readable` holds fields for users, not for resuming."""
    modes = {"modes": unknowns.modes, "best_modes": unknowns.best_modes}
    for index, pair in enumerate(unknowns.pairs):
        modes[f"step_{index}"], modes[f"gradient_change_{index}"] = pair
    values = {name: getattr(unknowns, name) for name in _VALUES}
    fields = {name: placed.field for name, placed in readable.items()}
    for blocks, layout in ((modes, grid.mode_layout), (values, grid.layout)):
        fields |= {f"optimizer/{n}": Field(layout, b) for n, b in blocks.items() if b is not None}
    state = vars(identity) | {"progress": progress.to_json(), "pairs": len(unknowns.pairs)}
    attributes = file_attributes(readable)
    attributes["/"] |= {"iteration": len(progress.history), "level": progress.stage.level + 1}
    write_file(
        path,
        grid.comm,
        fields,
        attributes=attributes,
        arrays={"linear_transform": linear},
        texts={"state": grid.comm.bcast(json.dumps(state))},
        durable=True,
    )


class Checkpoint:
    """A stored checkpoint of this very run; anything else is refused, and left in place."""

    def __init__(self, path: Path, identity: Identity, comm: Comm) -> None:
        self._path = path
        with StoredFile(path, comm) as stored:
            require_format(stored, path)
            self.linear = stored.array("linear_transform")
            try:
                state = json.loads(stored.text("state"))
                self.progress, self._pairs = Progress.from_json(state["progress"]), state["pairs"]
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"{path} is damaged: its state cannot be read") from error
        identity.require_same(state, path)

    def unknowns(self, grid: Grid) -> Unknowns:
        """The fields, on the grid of the stored level."""
        with StoredFile(self._path, grid.comm) as stored:

            def modes(name: str) -> Array:
                return stored.field(f"optimizer/{name}", grid.mode_layout).values

            def optional(name: str) -> Array | None:
                if f"optimizer/{name}" not in stored:
                    return None
                layout = grid.mode_layout if name == "best_modes" else grid.layout
                return stored.field(f"optimizer/{name}", layout).values

            pairs = [
                (modes(f"step_{i}"), modes(f"gradient_change_{i}")) for i in range(self._pairs)
            ]
            others = {name: optional(name) for name in (*_VALUES, "best_modes")}
            return Unknowns(modes("modes"), pairs=pairs, **others)
