"""The presets: starting values for the options, and the constants that go with them."""

import json
import os
from dataclasses import dataclass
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

KNOBS = dict(
    floor=7e-4, wall=3.0, coarsest=19, margin=0.04, bins=24, bound_weight=10.0, rounds=3, ratio=1.5
) | json.loads(os.environ.get("P_KNOBS", "{}"))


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
        values |= {
            "beta_v": scale * _BETA_V[given.get("regularizer", "h2")],
            "beta_w": scale * _BETA_W,
            "cfl": _CFL[ndim],
            "align": "rigid" if keeps_volume else "affine",
        }
    if given.get("incompressible"):
        values["beta_w"] = 0.0
    return values
