"""All that a solve must remember to go on: what a checkpoint holds."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from itertools import count, takewhile
from time import perf_counter
from typing import Any

from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.model.objective import Work
from parareg.model.stepping import Stepping
from parareg.optimize.problem import StopReason
from parareg.solve.beta_search import Trial
from parareg.solve.stage import Stage
from parareg.spectral.band import Band
from parareg.spectral.field import Field, Layout
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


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
class BlockRow(Iteration):
    """What a callback is given after some blocks of a level. A whole stage is one iteration."""

    blocks: int
    done: int = 0
    seconds_left: float = 0.0  # for the blocks of this level, and of any that may follow

    @classmethod
    def after(
        cls, last: dict[str, Any], level: int, finer: int, shape: tuple[int, ...], blocks: int
    ) -> "BlockRow":
        """The row that follows a history's last one, on a level that has so many `finer` ones."""
        row: dict[str, Any] = {"level": level, "levels": level + finer, "shape": shape}
        row = last | row | {"iteration": last["iteration"] + 1}
        return cls(**row, blocks=blocks)

    def finished(self, share: float, pde_solves: int, seconds: float) -> dict[str, Any]:
        """As the history holds it, for a level that has left this share of its mismatch."""
        row = {each.name: getattr(self, each.name) for each in fields(Iteration)}
        row |= {"pde_solves": self.pde_solves + pde_solves, "seconds": self.seconds + seconds}
        return row | {"objective_rel": share, "residual_rel": share}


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
    outcome: Outcome | None = None  # of the last stage that has ended

    @property
    def stage_iterations(self) -> int:
        """The iterations that the current stage has taken."""
        return len(self.history) - self.stage_start

    def begin(self, stage: Stage) -> None:
        """Go on to another stage."""
        self.stage, self.stage_start, self.time_steps = stage, len(self.history), 0

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Count the time of some work as the solve's."""
        started = perf_counter()
        yield
        self.seconds += perf_counter() - started

    def to_json(self) -> dict[str, Any]:
        """As JSON holds it. The stage that is resumed will have an outcome of its own."""
        return asdict(self) | {"outcome": None}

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

    modes: Array  # the Fourier modes of the velocity
    band: Band | None = None  # the modes that L-BFGS remembers, if not all
    memory: list[tuple[Array, Array]] = field(default_factory=list)  # steps and gradient changes
    multiplier: Array | None = None  # of the bounds on the divergence
    # The stationary rule alone has the last three.
    weights: dict[int, Array] = field(default_factory=dict)  # of each pair with a moving mask
    local_weight: Array | None = None  # of the local penalty, which repairs raise
    best_modes: Array | None = None  # of the last trial of the search that met its bound

    def fields(self, grid: Grid) -> "Packed":
        """Those that there are, by their names in a checkpoint."""
        modes = {"modes": self.modes, "best_modes": self.best_modes}
        values = {"multiplier": self.multiplier, "stiffness": self.local_weight}
        values |= {_weight_name(index): weight for index, weight in self.weights.items()}
        whole = {
            f"optimizer/{name}": Field(layout, block)
            for blocks, layout in ((modes, grid.mode_layout), (values, grid.layout))
            for name, block in blocks.items()
            if block is not None
        }
        memory = {
            f"optimizer/{name}_{index}": block
            for index, pair in enumerate(self.memory)
            for name, block in zip(("step", "gradient_change"), pair, strict=True)
        }
        return Packed(whole | memory, grid.mode_layout, self.band)

    @classmethod
    def restored(cls, saved: "Saved", grid: Grid, band: Band | None = None) -> "Unknowns":
        """The inverse of `fields`. Collective."""
        names = {name.removeprefix("optimizer/") for name in saved.names}

        def read(name: str, layout: Layout) -> Array:
            return saved.field(f"optimizer/{name}", layout).values

        def optional(name: str, layout: Layout) -> Array | None:
            return read(name, layout) if name in names else None

        def packed(name: str) -> Array:
            modes = read(name, grid.mode_layout)
            return band.pack(modes) if band else modes

        steps = takewhile(lambda index: f"step_{index}" in names, count())
        masked = sorted(int(name[7:] or 0) for name in names if name.startswith("weight"))
        return cls(
            read("modes", grid.mode_layout),
            band,
            [(packed(f"step_{i}"), packed(f"gradient_change_{i}")) for i in steps],
            optional("multiplier", grid.layout),
            {index: read(_weight_name(index), grid.layout) for index in masked},
            optional("stiffness", grid.layout),
            optional("best_modes", grid.mode_layout),
        )


def _weight_name(index: int) -> str:
    return f"weight_{index}" if index else "weight"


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
    geometry: Geometry  # of the padded grid on which the solve was stopped
