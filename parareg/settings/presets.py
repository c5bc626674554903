"""The presets: starting values for the options, and the constants that go with them."""

from dataclasses import dataclass
from math import log
from typing import Any


@dataclass(frozen=True)
class Preset:
    """What a preset fixes besides options. Cells are counted along the foreground's length."""

    as_given: bool  # no crop, padding or clipping of intensities: the image is the periodic box
    resolution: float  # of the finest level, relative to the image
    fewest_cells: int  # on the finest level, unless the image itself has fewer
    most_cells: float
    max_iterations: int


_PAPER = Preset(True, 1.0, 0, float("inf"), 100)
_PRESETS = {
    ("paper", 2): _PAPER,
    ("paper", 3): _PAPER,
    ("default", 2): Preset(False, 1.0, 0, 384, 13),
    ("default", 3): Preset(False, 0.6, 56, 192, 9),
    ("fast", 2): Preset(False, 0.7, 80, 192, 8),
    ("fast", 3): Preset(False, 0.42, 44, 96, 7),
}

# Each metric's size relative to local correlation's, which scales the walls against it.
METRIC_SCALE = {"lncc": 1.0, "ssd": 0.02, "mi": 1.0}
_BETA_V = {"h1": 1e-2, "h2": 5e-5, "h3": 3e-7, "shear": 1e-2, "tv": 3e-3}
_BETA_W = 1e-3
# These scale βv and βw. A histogram adapts to a wrong match, so mi needs a stiff map.
_OTHER_WEIGHTS = {"ssd": (0.02, 0.02), "mi": (40.0, 10.0)}
_MI_SMOOTHING = 0.7  # a sharper image rings when it moves, which blurs the joint histogram
SOBOLEV_ORDERS = {"h1": 1, "h2": 2, "h3": 3}


@dataclass(frozen=True)
class Tuning:
    """What `default` and `fast` share, for images of one dimension."""

    cfl: float  # the rule adds up the axes' worst cases; the more axes, the less those coincide
    smoothing: float
    variance_floor: float  # of lncc, whose windows hold fewer cells in 2D, and so more noise
    lncc_weights: tuple[float, float]  # scale βv and βw, as a higher floor shrinks the distance
    cells: int  # a smaller image gets the same stiffness per cell, or it would be overfitted


TUNING = {2: Tuning(1.7, 0.4, 1e-2, (0.4, 0.3), 80), 3: Tuning(2.0, 0.5, 7e-4, (1, 1), 56)}

# Bounds on log J that are nearer to 0 than this are tight.
_ROOMY_BOUNDS = 0.4


def tightness(bounds: tuple[float, float] | None) -> float:
    """How many times tighter than roomy ones the bounds on the Jacobian are; 1 at the least."""
    return max(1, _ROOMY_BOUNDS / min(-log(bounds[0]), log(bounds[1]))) if bounds else 1


def stiffening(regularizer: str, coarseness: float) -> float:
    """The factor on βv that keeps the stiffness per cell, for cells so many times as long."""
    return coarseness ** (2 * SOBOLEV_ORDERS.get(regularizer, 1))


def preset_for(name: str, ndim: int) -> Preset:
    """The constants of a preset."""
    return _PRESETS[name, ndim]


def starting_values(ndim: int, cells: float, given: dict[str, Any]) -> dict[str, Any]:
    """The preset's values for a foreground `cells` voxels long, in view of the options `given`."""
    name = given.get("preset", "default")
    values: dict[str, Any] = {"max_iterations": preset_for(name, ndim).max_iterations}
    if name == "paper":
        values |= {
            "metric": "ssd",
            "regularizer": "h1",
            "beta_v": 1e-2,
            "beta_w": 1e-3,
            "optimizer": "lbfgs" if given.get("metric") == "mi" else "gauss-newton",
            "levels": 1,
            "smoothing": 1.0,
            "tolerance": 1e-3,
            "precision": "double",
            "align": "affine" if given.get("linear_only") else "none",
            "strain_limit": 0.0,
            "cfl": 1.0,
        }
    else:
        tuning, metric = TUNING[ndim], given.get("metric", "lncc")
        on_v, on_w = tuning.lncc_weights if metric == "lncc" else _OTHER_WEIGHTS[metric]
        regularizer = given.get("regularizer", "h2")
        keeps_volume = given.get("incompressible") or given.get("jacobian_bounds")
        # Central differences miss the Jacobian of a sharp map, so bounds need a smoother one.
        tight = tightness(given.get("jacobian_bounds"))
        on_v *= 3 * tight if keeps_volume else 1
        on_v *= stiffening(regularizer, max(1, tuning.cells / cells))
        values |= {
            "beta_v": float(f"{on_v * _BETA_V[regularizer]:.3g}"),
            "beta_w": float(f"{on_w * tight**2 * _BETA_W:.3g}"),
            "smoothing": _MI_SMOOTHING if metric == "mi" else tuning.smoothing,
            "cfl": tuning.cfl,
            "align": "rigid" if keeps_volume else "affine",
        }
    if given.get("search_beta"):  # a wall would hold the bound at any βv; a fold breaks it too
        values["strain_limit"] = 0.0
    if given.get("incompressible"):
        values["beta_w"] = 0.0
    return values
