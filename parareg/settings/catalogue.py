"""The options of a registration. The command line, Python keywords and sweeps derive from them."""

from dataclasses import dataclass, field, fields
from typing import Any

from parareg.settings import further, rules
from parareg.settings.metrics import AUTO, METRICS
from parareg.settings.rules import Rule, choice, count, non_negative, number, positive

MODEL, IMAGES, SOLVER, RUN = "the model", "images and alignment", "the solver", "running"


def _option(default: Any, rule: Rule, group: str, text: str) -> Any:
    return field(default=default, metadata={"rule": rule, "group": group, "help": text})


@dataclass(frozen=True, kw_only=True)
class Catalogue:
    """A field per option, with its rule, its help and its default.

    The preset and the images scale the two weights, and set the smoothing, the iterations and the
    CFL number. Those are given here as the default preset has them for a large volume.
    """

    preset: str = _option(
        "default", choice("default", "fast", "paper"), MODEL,
        "starting values for the other options; one given explicitly wins",
    )  # fmt: skip
    flow: str = _option(
        "staged", choice("staged", "stationary"), MODEL,
        "a composition of small velocities, or the paper's single one",
    )  # fmt: skip
    symmetric: bool = _option(
        False, rules.FLAG, MODEL, "move both images halfway, so that swapping them inverts the map"
    )
    phase_axis: str | None = _option(
        None, choice("i", "j", "k"), MODEL,
        "deform only along this axis of the moving image, as an echo-planar scan is distorted",
    )  # fmt: skip
    stiffness: float = _option(
        1.0, number("a number from 1e-4 to 1e4", lambda x: 1e-4 <= x <= 1e4), MODEL,
        "multiplies the weights that would be chosen; larger is smoother",
    )  # fmt: skip
    regularizer: str = _option(
        "h2", choice("h1", "h2", "h3", "shear", "tv"), MODEL, "the smoothness model"
    )
    beta_v: float = _option(1e-4, positive(), MODEL, "the regulariser's weight; larger is smoother")
    nu: float = _option(
        1.0, number("a number from 0.1 to 100", lambda x: 0.1 <= x <= 100), MODEL,
        "the exponent of shear: above 1 allows sliding, below 1 resists it",
    )  # fmt: skip
    epsilon: float = _option(
        0.01, number("a number from 1e-6 to 100", lambda x: 1e-6 <= x <= 100), MODEL,
        "the strain rate below which shear and tv turn quadratic",
    )  # fmt: skip
    beta_w: float = _option(1.1e-3, non_negative(), MODEL, "the weight against volume change")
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
        1.2, non_negative(), MODEL, "the strain at which a barrier against folds begins; 0: none"
    )

    metric: str = _option(
        AUTO, rules.choice_from(METRICS, AUTO), IMAGES,
        "squared differences, local correlation with or without its sign, or mutual information",
    )  # fmt: skip
    window: float = _option(
        1.4, number("a number from 0.5 to 100", lambda x: 0.5 <= x <= 100, "SIGMA"), IMAGES,
        "the Gaussian window of local correlation, in cells",
    )  # fmt: skip
    smoothing: float = _option(
        0.5, number("a number from 0 to 100", lambda x: 0 <= x <= 100, "SIGMA"), IMAGES,
        "the Gaussian blur of both images, in cells of each level",
    )  # fmt: skip
    channel: str | None = _option(
        None, rules.CHANNELS, IMAGES,
        "the channel that is matched, by index from 0 or by name; two if fixed and moving differ",
    )  # fmt: skip
    channel_axis: int | None = _option(
        None, count(-5, 4), IMAGES, "the axis that holds the channels, in arrays with no header"
    )
    also: Any = _option(
        None, further.PAIRS, IMAGES,
        "one more pair that steers the same map: a contrast, FILE@CHANNEL or labels; its weight "
        "(1) and its metric may follow; may be repeated",
    )  # fmt: skip
    fixed_mask: Any = _option(None, rules.IMAGE, IMAGES, "where the fixed image counts (not 0)")
    moving_mask: Any = _option(None, rules.IMAGE, IMAGES, "where the moving image counts (not 0)")
    align: str = _option(
        "affine", choice("none", "rigid", "affine"), IMAGES,
        "the linear stage: affine, but rigid with --incompressible, bounds or --phase-axis",
    )  # fmt: skip
    mirror: bool = _option(False, rules.FLAG, IMAGES, "let the linear stage reflect")
    fixed_points: Any = _option(
        None, rules.POINTS, IMAGES, "landmarks in the fixed image that guide the map"
    )
    moving_points: Any = _option(None, rules.POINTS, IMAGES, "the same landmarks in the moving one")
    points_weight: float = _option(
        1.0, non_negative(), IMAGES, "how hard they pull on the deformation; 0: not at all"
    )
    initial_transform: Any = _option(
        None,
        rules.TRANSFORM,
        IMAGES,
        "a transform or a displacement field to align from; as it is with --align none",
    )
    transform_convention: str | None = _option(
        None, choice("ras", "lps", "fsl"), IMAGES,
        "what a plain matrix means: greedy's and NiftyReg's, ITK's, or FLIRT's",
    )  # fmt: skip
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
    max_iterations: int = _option(15, count(0, 10**6), SOLVER, "the limit on each level")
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
    outputs: tuple[str, ...] | None = _option(
        None, rules.OUTPUTS, RUN,
        "write only these files, and a result.h5 that holds no more than apply needs",
    )  # fmt: skip
    no_export: bool = _option(False, rules.FLAG, RUN, "write only result.h5 and summary.json")
    no_report: bool = _option(False, rules.FLAG, RUN, "do not draw report.png")


RULES: dict[str, Rule] = {each.name: each.metadata["rule"] for each in fields(Catalogue)}
# These leave the iterates alone, so each command of a run may give its own.
RUNNING = frozenset(each.name for each in fields(Catalogue) if each.metadata["group"] == RUN)
# These are compared by their content, so the files may move.
INPUTS = frozenset(
    name
    for name, rule in RULES.items()
    if rule in (rules.TRANSFORM, rules.FOLDER, rules.IMAGE, rules.POINTS, further.PAIRS)
)


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")
