"""The options of a registration. The command line, Python keywords and sweeps derive from them."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.settings import rules
from parareg.settings.presets import starting_values
from parareg.settings.rules import Rule, choice, count, non_negative, number, positive

MODEL, IMAGES, SOLVER, RUN = "the model", "images and alignment", "the solver", "running"


def _option(default: Any, rule: Rule, group: str, text: str) -> Any:
    return field(default=default, metadata={"rule": rule, "group": group, "help": text})


@dataclass(frozen=True, kw_only=True)
class Options:
    """Every option with its value. Make one with `resolve`, which applies the preset."""

    preset: str = _option(
        "default", choice("default", "fast", "paper"), MODEL,
        "starting values for the other options; one given explicitly wins",
    )  # fmt: skip
    regularizer: str = _option(
        "h2", choice("h1", "h2", "h3", "shear", "tv"), MODEL, "the smoothness model"
    )
    beta_v: float = _option(5e-5, positive(), MODEL, "its weight; larger is smoother")
    nu: float = _option(
        1.0, number("a number from 0.1 to 100", lambda x: 0.1 <= x <= 100), MODEL,
        "the flow-law exponent of shear: above 1 allows sliding, below 1 resists it",
    )  # fmt: skip
    epsilon: float = _option(
        0.01, number("a number from 1e-6 to 100", lambda x: 1e-6 <= x <= 100), MODEL,
        "the strain rate below which shear and tv turn quadratic",
    )  # fmt: skip
    beta_w: float = _option(1e-3, non_negative(), MODEL, "the weight against volume change")
    incompressible: bool = _option(False, rules.FLAG, MODEL, "allow no volume change")
    jacobian_bounds: tuple[float, float] | None = _option(
        None, rules.BOUNDS, MODEL,
        "a guaranteed range for the exported Jacobian, with the linear stage divided out",
    )  # fmt: skip
    search_beta: float | None = _option(
        None, number("a number between 0 and 1", lambda x: 0 < x < 1, "BOUND"), MODEL,
        "find the smallest --beta-v that keeps det F above BOUND",
    )  # fmt: skip
    strain_limit: float = _option(
        1.5, non_negative(), MODEL, "the strain rate at which a wall guards against folds; 0: none"
    )

    metric: str = _option(
        "lncc", choice("ssd", "lncc", "mi"), IMAGES,
        "squared differences, local correlation, or mutual information for differing contrasts",
    )  # fmt: skip
    window: float = _option(
        1.4, number("a number from 0.5 to 100", lambda x: 0.5 <= x <= 100, "SIGMA"), IMAGES,
        "the Gaussian window of lncc, in cells of each level",
    )  # fmt: skip
    smoothing: float = _option(
        0.5, number("a number from 0 to 100", lambda x: 0 <= x <= 100, "SIGMA"), IMAGES,
        "the Gaussian blur of both images, in cells of each level",
    )  # fmt: skip
    fixed_mask: Any = _option(None, rules.IMAGE, IMAGES, "where the fixed image counts (not 0)")
    moving_mask: Any = _option(None, rules.IMAGE, IMAGES, "where the moving image counts (not 0)")
    align: str = _option(
        "affine", choice("none", "rigid", "affine"), IMAGES,
        "the linear stage: affine, but rigid with --incompressible or --jacobian-bounds",
    )  # fmt: skip
    initial_transform: str | None = _option(
        None,
        rules.FILE,
        IMAGES,
        "an ITK linear transform to align from; as it is with --align none",
    )
    linear_only: bool = _option(False, rules.FLAG, IMAGES, "stop after the linear stage")
    initial_velocity: str | None = _option(
        None, rules.FOLDER, IMAGES, "go on from an earlier result's velocity and linear stage"
    )

    optimizer: str = _option(
        "lbfgs", choice("lbfgs", "gauss-newton", "newton"), SOLVER, "the optimiser"
    )
    preconditioner: str = _option(
        "image", choice("spectral", "image"), SOLVER,
        "the regulariser's inverse, or one that knows the image's edges too",
    )  # fmt: skip
    levels: int | None = _option(None, count(1, 12), SOLVER, "the number of grids, coarse to fine")
    resolution: float | None = _option(
        None, number("a number from 0.01 to 1", lambda x: 0.01 <= x <= 1), SOLVER,
        "the finest grid's resolution, as a share of the fixed image's",
    )  # fmt: skip
    tolerance: float = _option(
        1e-2, number("a number from 0 to below 1", lambda x: 0 <= x < 1), SOLVER,
        "stop at this gradient norm, relative to that at zero velocity",
    )  # fmt: skip
    max_iterations: int = _option(9, count(0, 10**6), SOLVER, "the limit on each level")
    time_steps: int | None = _option(
        None, count(1, 10**5), SOLVER, "a fixed number of time steps, in place of the CFL rule"
    )
    cfl: float = _option(
        2.0, number("a number from 0.05 to 3", lambda x: 0.05 <= x <= 3), SOLVER,
        "the CFL number that sets the time step",
    )  # fmt: skip
    precision: str = _option(
        "single", choice("single", "double"), SOLVER, "of the fields; sums are always double"
    )

    memory: float | None = _option(
        None, positive("GB"), RUN, "the memory budget per rank; by default a share of what is free"
    )
    process_grid: tuple[int, ...] | None = _option(
        None, rules.PROCESS_GRID, RUN, "P slabs, or P by Q pencils; by default chosen to fit"
    )
    checkpoint_every: float | None = _option(
        None, non_negative("SECONDS"), RUN,
        "the time between checkpoints; 0: every iteration; by default 300 or more",
    )  # fmt: skip
    no_export: bool = _option(False, rules.FLAG, RUN, "write only result.h5 and summary.json")
    no_report: bool = _option(False, rules.FLAG, RUN, "do not draw report.png")

    @classmethod
    def resolve(cls, ndim: int = 3, cells: float = np.inf, /, **keywords: Any) -> "Options":
        """Check the keywords, and fill in the preset's values for images of `ndim` dimensions.

        `cells` is the length of the fixed image's foreground, in voxels. A keyword that is None
        counts as not given.
        """
        known = {each.name: each.metadata["rule"] for each in fields(cls)}
        given = {}
        for name, value in keywords.items():
            if name not in known:
                raise InputError(f"there is no option {name!r}{rules.suggestion(name, known)}")
            if value is not None:
                given[name] = known[name].read(value)
                if given[name] is None:
                    raise InputError(f"{flag(name)} must be {known[name].expected}, not {value!r}")
        options = cls(**starting_values(ndim, cells, given) | given)
        options._refuse_conflicts(given)
        return options

    def to_json(self) -> dict[str, Any]:
        """The values as JSON holds them. A mask that is an array is only noted as such."""

        def plain(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return "<array>"
            return list(value) if isinstance(value, tuple) else value

        return {each.name: plain(getattr(self, each.name)) for each in fields(self)}

    @property
    def dtype(self) -> np.dtype[np.floating]:
        """The type of the solve's fields."""
        return np.dtype(np.float32 if self.precision == "single" else np.float64)

    def _refuse_conflicts(self, given: dict[str, Any]) -> None:
        conflicts = {
            "--incompressible leaves no volume change for --beta-w to weigh; give only one": (
                self.incompressible and self.beta_w
            ),
            f"--metric mi has no Hessian for --optimizer {self.optimizer}; use lbfgs": (
                self.metric == "mi" and self.optimizer != "lbfgs"
            ),
            f"--nu has no effect on --regularizer {self.regularizer}; use shear": (
                self.nu != 1 and self.regularizer != "shear"
            ),
            "--search-beta finds --beta-v itself; give only one": (
                self.search_beta and "beta_v" in given
            ),
            "--search-beta and --jacobian-bounds both limit volume change; give only one": (
                self.search_beta and self.jacobian_bounds
            ),
            "--linear-only with --align none leaves nothing to do; choose rigid or affine": (
                self.linear_only and self.align == "none" and not self.initial_transform
            ),
            "--initial-velocity brings its own linear stage; "
            "leave out --initial-transform and --linear-only": (
                self.initial_velocity and (self.initial_transform or self.linear_only)
            ),
        }
        for message, found in conflicts.items():
            if found:
                raise InputError(message)


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")
