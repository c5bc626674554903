"""The defaults, as one value that a checkpoint and a sweep keep: an upgrade changes no run."""

from dataclasses import asdict, dataclass, fields, replace
from math import log
from typing import Any

from parareg.settings.catalogue import INPUTS, RUNNING, Catalogue
from parareg.settings.tuning import solver as tuning

SOBOLEV_ORDERS = {"h1": 1, "h2": 2, "h3": 3}


@dataclass(frozen=True)
class Preset:
    """A preset's constants in 2D or 3D. Cells are counted along the foreground's length."""

    as_given: bool  # no crop, padding or clipping of intensities: the image is the periodic box
    resolution: float  # of the finest level, relative to the image
    fewest_cells: int  # on the finest level, unless the image itself has fewer
    most_cells: int
    max_iterations: int
    cfl: float  # the rule adds up the axes' worst cases; the more axes, the less those coincide
    smoothing: float
    variance_floor: float  # of lncc, whose windows hold fewer cells in 2D, and so more noise
    lncc_beta_v: float  # these two scale the weights, as a higher floor shrinks the distance
    lncc_beta_w: float
    small_cells: int  # a smaller image gets the same stiffness per cell, or it would be overfitted
    # Factors on βv, since central differences miss the Jacobian of a sharp map.
    incompressible_beta_v: float = 3
    bounded_beta_v: float = 3
    coarsest_cells: float = 19  # at the least. Fewer show only blobs, which a slice often needs
    bounds_margin: float = 0.18  # of their range, for the gap between ∇·v and the exported field
    # A flow law lets a velocity wiggle from cell to cell, which fits any noise. So it gets an H²
    # term too, which takes over below this many cells.
    layer_cells: float = 0
    # With few cells in a bin, mi's histogram learns a wrong match by heart.
    fits_bins: bool = False

    def stiffening(self, regularizer: str, coarseness: float) -> float:
        """The factor on βv that keeps the stiffness per cell, for cells so many times as long."""
        if self.layer_cells and regularizer not in SOBOLEV_ORDERS:
            return 1.0  # its H² term follows the cells; more would glue a coarse level's layers
        return coarseness ** (2 * SOBOLEV_ORDERS.get(regularizer, 1))

    def bins(self, cells: int) -> int:
        """Those of mi's histogram on a grid: the usual cube root of the samples, up to a limit."""
        most = tuning.HISTOGRAM_BINS
        return min(most, round(cells ** (1 / 3))) if self.fits_bins else most


@dataclass(frozen=True)
class Defaults:
    """All that decides the value of an option that is not given."""

    values: dict[str, Any]  # of the options that do not depend on the images
    paper: dict[str, Any]  # what that preset changes in them
    presets: dict[str, Preset]
    beta_v: dict[str, float]  # by regulariser
    by_metric: dict[str, list[float]]  # factors on βv and βw, where the metric is not lncc
    mi_smoothing: float  # a sharper image rings when it moves, which blurs the joint histogram

    def to_json(self) -> dict[str, Any]:
        """As JSON holds them."""
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any] | None) -> "Defaults":
        """The inverse of `to_json`. A file that holds none is from the first release."""
        if stored is None:
            return FIRST_RELEASE
        presets = {name: Preset(**each) for name, each in stored["presets"].items()}
        rebuilt: dict[str, Any] = {
            "presets": presets,
            "values": FIRST_RELEASE.values | stored["values"],
        }
        return cls(**stored | rebuilt)


_FLAT = Preset(False, 1.0, 0, 384, 13, 1.7, 0.4, 1e-2, 0.4, 0.3, 80)
_DEEP = Preset(False, 0.6, 56, 192, 9, 2.0, 0.5, 7e-4, 1, 1, 56)


def _paper(preset: Preset) -> Preset:
    whole = replace(preset, as_given=True, resolution=1.0, most_cells=2**31)
    return replace(whole, max_iterations=100, cfl=1.0, smoothing=1.0)


FIRST_RELEASE = Defaults(
    values={f.name: f.default for f in fields(Catalogue) if f.name not in RUNNING | INPUTS},
    paper={
        "metric": "ssd",
        "regularizer": "h1",
        "beta_v": 1e-2,
        "optimizer": "gauss-newton",
        "levels": 1,
        "tolerance": 1e-3,
        "precision": "double",
        "align": "none",
        "strain_limit": 0.0,
    },
    presets={
        "paper 2D": _paper(_FLAT),
        "paper 3D": _paper(_DEEP),
        "default 2D": _FLAT,
        "default 3D": _DEEP,
        "fast 2D": replace(
            _FLAT, resolution=0.7, fewest_cells=80, most_cells=192, max_iterations=8
        ),
        "fast 3D": replace(
            _DEEP, resolution=0.42, fewest_cells=44, most_cells=96, max_iterations=7
        ),
    },
    beta_v={"h1": 1e-2, "h2": 5e-5, "h3": 3e-7, "shear": 1e-2, "tv": 3e-3},
    # A histogram adapts to a wrong match, so mi needs a stiff map.
    by_metric={"ssd": [0.02, 0.02], "mi": [40.0, 10.0]},
    mi_smoothing=0.7,
)
# Short stages converge further, so they need more stiffness. The higher floor keeps faint
# texture, which is mostly noise, from pulling as hard as an edge.
_STAGED_FLAT = replace(
    _FLAT,
    most_cells=2**31,
    max_iterations=15,
    variance_floor=2e-2,
    smoothing=0.3,
    lncc_beta_v=0.8,
    lncc_beta_w=0.5,
    incompressible_beta_v=10,
    bounded_beta_v=2.5,
    coarsest_cells=12.5,
    bounds_margin=0.33,
    layer_cells=2,
    fits_bins=True,
)
_STAGED_DEEP = replace(
    _DEEP,
    most_cells=2**31,
    max_iterations=15,
    variance_floor=5e-3,
    lncc_beta_v=2.0,
    small_cells=52,
    lncc_beta_w=1.1,
    bounded_beta_v=1,
    bounds_margin=0.33,
    layer_cells=2,
    fits_bins=True,
)
CURRENT = replace(
    FIRST_RELEASE,
    values=FIRST_RELEASE.values | {"flow": "staged", "metric": "auto"},
    presets=FIRST_RELEASE.presets
    | {
        "default 2D staged": _STAGED_FLAT,
        "default 3D staged": _STAGED_DEEP,
        "fast 2D staged": replace(
            _STAGED_FLAT, resolution=0.7, fewest_cells=80, most_cells=192, max_iterations=5
        ),
        "fast 3D staged": replace(
            _STAGED_DEEP, resolution=0.42, fewest_cells=44, most_cells=96, max_iterations=5
        ),
    },
)


def tightness(bounds: tuple[float, float] | None) -> float:
    """How many times tighter than roomy ones the bounds on the Jacobian are; 1 at the least."""
    return max(1, tuning.ROOMY_BOUNDS / min(-log(bounds[0]), log(bounds[1]))) if bounds else 1
