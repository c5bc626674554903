"""The settings as chosen: the one place where the images decide what the user left open."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parareg.settings.catalogue import RULES, Catalogue
from parareg.settings.presets import Preset, stiffening, tightness
from parareg.settings.request import AN_ARRAY, Request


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


def choose(request: Request, ndim: int, cells: float = np.inf) -> Settings:
    """The settings for a fixed image whose foreground is `cells` voxels long."""
    return Settings(**_values(request, ndim, cells), constants=request.preset(ndim))


def _values(request: Request, ndim: int, cells: float) -> dict[str, Any]:
    preset, defaults = request.preset(ndim), request.defaults
    values = {name: request[name] for name in RULES}
    values |= {name: getattr(preset, name) for name in ("max_iterations", "cfl", "smoothing")}
    if not preset.as_given:
        metric, regularizer = values["metric"], values["regularizer"]
        on_v, on_w = defaults.by_metric.get(metric, (preset.lncc_beta_v, preset.lncc_beta_w))
        tight = tightness(values["jacobian_bounds"])
        on_v *= defaults.volume_keeping * tight if request.keeps_volume else 1
        on_v *= stiffening(regularizer, max(1, preset.small_cells / cells))
        values["beta_v"] = float(f"{on_v * defaults.beta_v[regularizer]:.3g}")
        values["beta_w"] = float(f"{on_w * tight**2 * values['beta_w']:.3g}")
        if metric == "mi":
            values["smoothing"] = defaults.mi_smoothing
    for name in ("beta_v", "beta_w"):
        values[name] = float(f"{values[name] * values['stiffness']:.6g}")
    if values["incompressible"]:
        values["beta_w"] = 0.0
    return values | request.settled
