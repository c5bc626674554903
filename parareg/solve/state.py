"""All that a solve must remember to go on: what a checkpoint holds."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from parareg.io.placed import Placed
from parareg.model.objective import Work
from parareg.model.stepping import Stepping
from parareg.optimize.problem import StopReason
from parareg.solve.schedule import Stage, Trial
from parareg.spectral.band import Band
from parareg.spectral.field import Field, Layout
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array

_VALUES = ("weight", "multiplier", "stiffness")  # the unknowns that are not held as modes


@dataclass(frozen=True)
class Iteration:
    """One row of the history, and what a callback is given. Relative values are the level's."""

    iteration: int
    level: int  # from 1, the coarsest
    levels: int
    shape: tuple[int, ...]
    beta_v: float
    objective: float
    objective_rel: float
    residual_rel: float
    gradient_rel: float
    step: float
    krylov_iterations: int
    time_steps: int
    pde_solves: int
    seconds: float


@dataclass(frozen=True)
class Outcome:
    """How one stage ended."""

    stop_reason: StopReason
    beta_v: float
    objective_rel: float = 1.0
    residual_rel: float = 1.0
    gradient_rel: float = 1.0
    time_steps: int = 0


@dataclass
class Progress:
    """The numbers of a solve. They are the same on every rank."""

    stage: Stage
    stepping: Stepping
    work: Work = field(default_factory=Work)
    history: list[Iteration] = field(default_factory=list)
    stage_start: int = 0  # the length of the history when the stage began
    time_steps: int = 0
    trials: list[Trial] = field(default_factory=list)
    best: Outcome | None = None  # of the last trial that met the bound
    seconds: float = 0.0
    first_distance: float = 0.0  # at the start of the current stage,
    last_distance: float = 0.0  # and at the end of the last one,
    regularization: float = 0.0  # with this beside it
    first_main: float = 0.0  # the same two distances, of the main pair alone
    last_main: float = 0.0

    def to_json(self) -> dict[str, Any]:
        """As JSON holds it."""
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Progress":
        """The inverse of `to_json`."""
        best, bounds = stored["best"], stored["stage"]["divergence_bounds"]
        rebuilt: dict[str, Any] = {
            "stage": Stage(**stored["stage"] | {"divergence_bounds": bounds and tuple(bounds)}),
            "stepping": Stepping(**stored["stepping"]),
            "work": Work(**stored["work"]),
            "history": [
                Iteration(**row | {"shape": tuple(row["shape"])}) for row in stored["history"]
            ],
            "trials": [Trial(**trial) for trial in stored["trials"]],
            "best": best and Outcome(**best | {"stop_reason": StopReason(best["stop_reason"])}),
        }
        return cls(**stored | rebuilt)


@dataclass
class Unknowns:
    """The fields of a solve, as blocks of the current level's grid."""

    modes: Array
    weight: Array | None = None  # of the distance, frozen at the level's start
    multiplier: Array | None = None
    stiffness: Array | None = None  # added where the exported map fell short
    best_modes: Array | None = None
    pairs: list[tuple[Array, Array]] = field(default_factory=list)  # L-BFGS's memory

    def fields(self, grid: Grid, band: Band | None = None) -> "Packed":
        """Those that there are, by their names in a checkpoint."""
        modes = {"modes": self.modes, "best_modes": self.best_modes}
        values = {name: getattr(self, name) for name in _VALUES}
        whole = {
            f"optimizer/{name}": Field(layout, block)
            for blocks, layout in ((modes, grid.mode_layout), (values, grid.layout))
            for name, block in blocks.items()
            if block is not None
        }
        pairs = {
            f"optimizer/{name}_{index}": block
            for index, pair in enumerate(self.pairs)
            for name, block in zip(("step", "gradient_change"), pair, strict=True)
        }
        return Packed(whole | pairs, grid.mode_layout, band)

    @classmethod
    def restored(cls, saved: "Saved", grid: Grid, band: Band | None = None) -> "Unknowns":
        """The inverse of `fields`. Collective."""

        def modes(name: str) -> Array:
            return saved.field(f"optimizer/{name}", grid.mode_layout).values

        def optional(name: str, layout: Layout) -> Array | None:
            stored = f"optimizer/{name}" in saved.names
            return saved.field(f"optimizer/{name}", layout).values if stored else None

        def packed(name: str) -> Array:
            return band.pack(modes(name)) if band else modes(name)

        count = saved.state["pairs"]
        return cls(
            modes("modes"),
            pairs=[(packed(f"step_{i}"), packed(f"gradient_change_{i}")) for i in range(count)],
            best_modes=optional("best_modes", grid.mode_layout),
            **{name: optional(name, grid.layout) for name in _VALUES},
        )


@dataclass(frozen=True)
class Packed(Mapping[str, Field]):
    """Fields and L-BFGS's vectors. Those are unpacked one at a time: all would not fit."""

    entries: Mapping[str, Field | Array]
    layout: Layout
    band: Band | None

    def beside(self, fields: Mapping[str, Field]) -> "Packed":
        """These and some more."""
        return Packed({**fields, **self.entries}, self.layout, self.band)

    def __getitem__(self, name: str) -> Field:
        entry = self.entries[name]
        if isinstance(entry, Field):
            return entry
        return Field(self.layout, self.band.unpack(entry) if self.band else entry)

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)


@dataclass(frozen=True)
class Snapshot:
    """A solve between two iterations, in a form that does not depend on the ranks."""

    state: dict[str, Any]  # as JSON holds it
    fields: Packed
    placed: dict[str, Placed]  # the map so far, for users
    iteration: int
    level: int


@dataclass(frozen=True)
class Saved:
    """A snapshot in a file. `field` reads one of `names` in any layout, and is collective."""

    state: dict[str, Any]
    names: frozenset[str]
    field: Callable[[str, Layout], Field]
