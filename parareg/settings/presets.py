"""The presets' constants, and the defaults that a checkpoint or a batch keeps."""

from dataclasses import dataclass, fields, replace
from math import log
from typing import Any

from parareg.settings import metrics
from parareg.settings.catalogue import INPUTS, RUNNING, Catalogue
from parareg.settings.tuning import solver as tuning

SOBOLEV_ORDERS = {"h1": 1, "h2": 2, "h3": 3}
BETA_V = {"h1": 1e-2, "h2": 5e-5, "h3": 3e-7, "shear": 1e-2, "tv": 3e-3}  # before any factors
BETA_W = 1e-3
PAPER = {  # the options that `--preset paper` changes, whatever the images
    "metric": metrics.SAME_INTENSITIES,
    "regularizer": "h1",
    "beta_v": 1e-2,
    "beta_w": 1e-3,
    "optimizer": "gauss-newton",
    "levels": 1,
    "tolerance": 1e-3,
    "precision": "double",
    "align": "none",
    "strain_limit": 0.0,
}


@dataclass(frozen=True, kw_only=True)
class Preset:
    """A preset's constants in 2D or 3D. Cells are counted along the foreground's length."""

    as_given: bool = False  # the image is the periodic domain, with no crop, padding or clipping
    resolution: float  # of the finest level, relative to the image
    fewest_cells: int  # on the finest level, unless the image itself has fewer
    most_cells: int = 2**31
    max_iterations: int
    cfl: float  # the rule adds up the axes' worst cases; the more axes, the less those coincide
    smoothing: float
    window: float = 1.4
    variance_floor: float  # of local correlation, whose windows hold more noise in 2D
    weights: tuple[float, float]  # factors on βv and βw, as a higher floor shrinks the distance
    small_cells: int  # a smaller image gets the same stiffness per cell, or it would be overfitted
    # These are factors on βv, since central differences miss the Jacobian of a sharp map.
    incompressible_beta_v: float = 3
    bounded_beta_v: float = 3
    bounds_margin: float = 0.18  # of their range, for the gap between ∇·v and the exported field
    # A viscosity model lets a velocity wiggle from cell to cell, which fits any noise. So it gets
    # an H² term too, which takes over below this many cells.
    layer_cells: float = 0
    # With few cells in a bin, a joint histogram learns a wrong match by heart.
    fits_bins: bool = False

    def coarsening_factor(self, regularizer: str, coarseness: float) -> float:
        """The factor on βv that resists a wave of so many cells equally on coarser cells."""
        if self.layer_cells and regularizer not in SOBOLEV_ORDERS:
            return 1.0  # its H² term follows the cells; more would glue a coarse level's layers
        return coarseness ** (2 * SOBOLEV_ORDERS.get(regularizer, 1))

    def bins(self, cells: int) -> int:
        """The bins of a histogram on a grid: the usual cube root of the samples, up to a limit."""
        most = tuning.HISTOGRAM_BINS
        return min(most, round(cells ** (1 / 3))) if self.fits_bins else most


_STATIONARY = {
    2: Preset(
        resolution=1.0, fewest_cells=0, most_cells=384, max_iterations=13, cfl=1.7, smoothing=0.4,
        variance_floor=1e-2, weights=(0.4, 0.3), small_cells=80,
    ),
    3: Preset(
        resolution=0.6, fewest_cells=56, most_cells=192, max_iterations=9, cfl=2.0, smoothing=0.5,
        variance_floor=7e-4, weights=(1, 1), small_cells=56,
    ),
}  # fmt: skip
# Short stages converge further, so they need larger weights. The higher floor keeps faint
# texture, which is mostly noise, from pulling as hard as an edge. A window holds 40 to 50 cells.
_STAGED = {
    2: Preset(
        resolution=1.0, fewest_cells=0, max_iterations=15, cfl=2.2,
        smoothing=0.3, window=1.7, variance_floor=2e-2, weights=(0.8, 0.1), small_cells=80,
        incompressible_beta_v=10, bounded_beta_v=2.5, bounds_margin=0.33, layer_cells=2,
        fits_bins=True,
    ),
    3: Preset(
        resolution=0.6, fewest_cells=56, max_iterations=15, cfl=2.8,
        smoothing=0.5, window=1.05, variance_floor=5e-3, weights=(1.8, 0.15), small_cells=52,
        bounded_beta_v=1, bounds_margin=0.33, layer_cells=2, fits_bins=True,
    ),
}  # fmt: skip
_FAST: dict[int, dict[str, Any]] = {
    2: {"resolution": 0.7, "fewest_cells": 80, "most_cells": 192},
    3: {"resolution": 0.42, "fewest_cells": 44, "most_cells": 96},
}
_FAST_ITERATIONS = {"staged": {2: 5, 3: 5}, "stationary": {2: 8, 3: 7}}


def preset_for(name: str, flow: str, ndim: int) -> Preset:
    """The constants of `--preset` under a flow."""
    if name == "paper":
        whole = replace(_STATIONARY[ndim], as_given=True, resolution=1.0, most_cells=2**31)
        return replace(whole, max_iterations=100, cfl=1.0, smoothing=1.0)
    plain = (_STAGED if flow == "staged" else _STATIONARY)[ndim]
    if name == "fast":
        return replace(plain, max_iterations=_FAST_ITERATIONS[flow][ndim], **_FAST[ndim])
    return plain


@dataclass(frozen=True)
class Defaults:
    """The values of options that are not given, so that a batch keeps them through an upgrade."""

    values: dict[str, Any]

    def to_json(self) -> dict[str, Any]:
        """As JSON holds them."""
        return {"values": self.values}

    @classmethod
    def from_json(cls, stored: dict[str, Any] | None) -> "Defaults":
        """The inverse of `to_json`. Format 1 stored none, and differed in these options."""
        format_1 = {"flow": "stationary", "metric": metrics.SAME_CONTRAST, "strain_limit": 1.5}
        return cls(_CATALOGUE | (format_1 if stored is None else stored["values"]))


_CATALOGUE = {f.name: f.default for f in fields(Catalogue) if f.name not in RUNNING | INPUTS}
CURRENT = Defaults(_CATALOGUE)


def tightness(bounds: tuple[float, float] | None) -> float:
    """How many times tighter than roomy ones the bounds on the Jacobian are; 1 at the least."""
    return max(1, tuning.ROOMY_BOUNDS / min(-log(bounds[0]), log(bounds[1]))) if bounds else 1
