"""The settings as chosen: the one place where the images decide what the user left open."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parareg.settings.catalogue import RULES, Catalogue
from parareg.settings.metrics import ANY_CONTRAST, AUTO, METRICS, SAME_CONTRAST
from parareg.settings.presets import BETA_V, BETA_W, SOBOLEV_ORDERS, Preset, tightness
from parareg.settings.request import AN_ARRAY, Request

_OF_PRESET = ("max_iterations", "cfl", "smoothing", "window")


@dataclass(frozen=True, kw_only=True)
class Options(Catalogue):
    """Every option with its value. Make one with `resolve`, which applies the preset."""

    @classmethod
    def resolve(cls, ndim: int = 3, cells: float = np.inf, /, **keywords: Any) -> "Options":
        """Check the keywords, and fill in the preset's values for images of `ndim` dimensions.

        `cells` is the length of the fixed image's foreground, in voxels. A keyword that is None
        counts as not given.
        """
        return cls(**_values(Request.of(keywords), ndim, cells))

    def to_json(self) -> dict[str, Any]:
        """The values as JSON holds them. A mask that is an array is only noted as such."""

        def plain(value: Any) -> Any:
            if isinstance(value, tuple):
                return list(map(plain, value))
            return value if isinstance(value, str | int | float | None) else AN_ARRAY

        return {name: plain(getattr(self, name)) for name in RULES}

    @property
    def dtype(self) -> np.dtype[np.floating]:
        """The type of the solve's fields."""
        return np.dtype(np.float32 if self.precision == "single" else np.float64)


@dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """The options of one run, with the constants of its preset."""

    constants: Preset
    adapts: bool  # whether a staged flow may raise the weights, as the images ask
    plain_beta_v: float  # that of the regulariser and the metric, before any other factor
    usual_beta_v: float  # what βv would be, if neither it nor `--stiffness` were given
    further_pairs: int = 0  # the number of image pairs that the solver has beside the main one

    def weight_factor(self, metric: str) -> float:
        """The factor on βv that goes with a metric, and so a measure of that metric's pull."""
        return _factors(self.constants, metric)[0]


def choose(request: Request, ndim: int, cells: float = np.inf) -> Settings:
    """The settings for aligned images, of which the fixed foreground is `cells` voxels long."""
    preset, values = request.preset(ndim), _values(request, ndim, cells)
    # Under a constraint on volume, what is left unmatched tells of the constraint, not of noise.
    adapts = METRICS[values["metric"]].is_normalised and not request.keeps_volume
    adapts &= values["regularizer"] in SOBOLEV_ORDERS  # a viscosity's weight sets where it yields
    plain = _factors(preset, values["metric"])[0] * BETA_V[values["regularizer"]]
    unset = {k: v for k, v in request.settled.items() if k not in ("beta_v", "stiffness")}
    usual = _values(replace(request, given=unset, inherited={}), ndim, cells)["beta_v"]
    return Settings(
        **values,
        constants=preset,
        adapts=adapts and not preset.as_given,
        plain_beta_v=plain,
        usual_beta_v=usual,
    )


def _factors(preset: Preset, metric: str) -> tuple[float, float]:
    """The factors on βv and βw."""
    return METRICS[metric].weights or preset.weights


def _values(request: Request, ndim: int, cells: float) -> dict[str, Any]:
    preset = request.preset(ndim)
    values = {name: request[name] for name in RULES}
    values |= {name: getattr(preset, name) for name in _OF_PRESET}
    if values["metric"] == AUTO:
        values["metric"] = ANY_CONTRAST if values["optimizer"] == "lbfgs" else SAME_CONTRAST
    if not preset.as_given:
        metric, regularizer = values["metric"], values["regularizer"]
        on_v, on_w = _factors(preset, metric)
        tight = tightness(values["jacobian_bounds"])
        if request.keeps_volume:
            bounded = not values["incompressible"]
            on_v *= (preset.bounded_beta_v if bounded else preset.incompressible_beta_v) * tight
        on_v *= preset.coarsening_factor(regularizer, max(1, preset.small_cells / cells))
        values["beta_v"] = float(f"{on_v * BETA_V[regularizer]:.3g}")
        values["beta_w"] = float(f"{on_w * tight**2 * BETA_W:.3g}")
        values["smoothing"] = METRICS[metric].smoothing or preset.smoothing
    for name in ("beta_v", "beta_w"):
        values[name] = float(f"{values[name] * values['stiffness']:.6g}")
    if values["incompressible"]:
        values["beta_w"] = 0.0
    return values | request.settled | {"metric": values["metric"]}
