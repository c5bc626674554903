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
    ("default", 3): Preset(False, 0.5, 56, 192, 11),
    ("fast", 2): Preset(False, 0.7, 80, 192, 8),
    ("fast", 3): Preset(False, 0.42, 44, 96, 7),
}

# Each metric's size relative to local correlation's, which scales every weight against it.
METRIC_SCALE = {"lncc": 1.0, "ssd": 0.02, "mi": 1.0}
_BETA_V = {"h1": 1e-2, "h2": 5e-5, "h3": 3e-7, "shear": 1e-2, "tv": 3e-3}
_BETA_W = 1e-3
# The CFL rule adds up the axes' worst cases, and the more axes, the less those coincide.
_CFL = {2: 1.7, 3: 2.0}

# Bounds on log J that are nearer to 0 than this are tight.
_ROOMY_BOUNDS = 0.4


def tightness(bounds: tuple[float, float] | None) -> float:
    """How many times tighter than roomy ones the bounds on the Jacobian are; 1 at the least."""
    return max(1, _ROOMY_BOUNDS / min(-log(bounds[0]), log(bounds[1]))) if bounds else 1


def preset_for(name: str, ndim: int) -> Preset:
    """The constants of a preset."""
    return _PRESETS[name, ndim]


def starting_values(ndim: int, given: dict[str, Any]) -> dict[str, Any]:
    """The preset's value for each option, in view of those that are `given`."""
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
        scale = METRIC_SCALE[given.get("metric", "lncc")]
        keeps_volume = given.get("incompressible") or given.get("jacobian_bounds")
        # Central differences miss the Jacobian of a sharp map, so bounds need a smoother one.
        tight = tightness(given.get("jacobian_bounds"))
        smoother = 3 * tight if keeps_volume else 1
        values |= {
            "beta_v": scale * smoother * _BETA_V[given.get("regularizer", "h2")],
            "beta_w": scale * tight**2 * _BETA_W,
            "cfl": _CFL[ndim],
            "align": "rigid" if keeps_volume else "affine",
        }
    if given.get("incompressible"):
        values["beta_w"] = 0.0
    return values
