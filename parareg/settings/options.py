"""The settings as chosen: the one place where the images decide what the user left open."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parareg.settings.catalogue import RULES, Catalogue
from parareg.settings.presets import Preset, tightness
from parareg.settings.request import AN_ARRAY, Request

_OF_PRESET = ("max_iterations", "cfl", "smoothing")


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
    adaptive: tuple[str, ...]  # the weights that a staged flow may raise, as the images ask
    metric_sizes: dict[str, float]  # the factor on βv that goes with each metric
    plain_beta_v: float  # that of the regulariser and the metric, before any stiffening
    further_pairs: int = 0  # that the solver carries beside the main one


def choose(
    request: Request, ndim: int, cells: float = np.inf, *, contrast_differs: bool = False
) -> Settings:
    """The settings for aligned images, of which the fixed foreground is `cells` voxels long."""
    preset, values = request.preset(ndim), _values(request, ndim, cells, contrast_differs)
    free = tuple(name for name in ("beta_v", "beta_w") if name not in request.explicit)
    adapts = "beta_v" in free and values["metric"] == "lncc" and not preset.as_given
    adapts &= not request.keeps_volume  # then the mismatch tells of the constraint
    sizes = {name: _factors(request, preset, name)[0] for name in ("ssd", "lncc", "mi")}
    plain = sizes[values["metric"]] * request.defaults.beta_v[values["regularizer"]]
    return Settings(
        **values, constants=preset, adaptive=free * adapts, metric_sizes=sizes, plain_beta_v=plain
    )


def _factors(request: Request, preset: Preset, metric: str) -> Sequence[float]:
    """On βv and βw."""
    return request.defaults.by_metric.get(metric, (preset.lncc_beta_v, preset.lncc_beta_w))


def _values(
    request: Request, ndim: int, cells: float, contrast_differs: bool = False
) -> dict[str, Any]:
    preset, defaults = request.preset(ndim), request.defaults
    values = {name: request[name] for name in RULES}
    values |= {name: getattr(preset, name) for name in _OF_PRESET}
    if values["metric"] == "auto":
        values["metric"] = "mi" if contrast_differs and request.may_choose_metric else "lncc"
    if not preset.as_given:
        metric, regularizer = values["metric"], values["regularizer"]
        on_v, on_w = _factors(request, preset, metric)
        tight = tightness(values["jacobian_bounds"])
        if request.keeps_volume:
            bounded = not values["incompressible"]
            on_v *= (preset.bounded_beta_v if bounded else preset.incompressible_beta_v) * tight
        on_v *= preset.stiffening(regularizer, max(1, preset.small_cells / cells))
        values["beta_v"] = float(f"{on_v * defaults.beta_v[regularizer]:.3g}")
        values["beta_w"] = float(f"{on_w * tight**2 * values['beta_w']:.3g}")
        if metric == "mi":
            values["smoothing"] = defaults.mi_smoothing
    for name in ("beta_v", "beta_w"):
        values[name] = float(f"{values[name] * values['stiffness']:.6g}")
    if values["incompressible"]:
        values["beta_w"] = 0.0
    return values | request.settled | {"metric": values["metric"]}
