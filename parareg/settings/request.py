"""The options as the user gave them, and the defaults that stand behind them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.settings import metrics, presets, rules
from parareg.settings.catalogue import RULES, RUNNING, Catalogue, flag
from parareg.settings.presets import Defaults, Preset

AN_ARRAY = "<array>"  # what JSON holds for an input that was no file


@dataclass(frozen=True)
class Request:
    """Checked options. `request[name]` gives one whose value does not depend on the images."""

    given: dict[str, Any]
    defaults: Defaults
    inherited: dict[str, Any] = field(default_factory=dict)  # as a stored run chose them,
    given_before: frozenset[str] = frozenset()  # and which of them it was given

    @classmethod
    def of(
        cls, keywords: dict[str, Any], defaults: Defaults | None = None, *, resuming: bool = False
    ) -> "Request":
        """Refuse unknown, wrong and conflicting keywords. One that is None counts as not given.

        When `resuming`, a stored run may supply what an option needs, so conflicts wait.
        """
        given = {}
        for name, value in keywords.items():
            if name not in RULES:
                raise InputError(f"there is no option {name!r}{rules.suggestion(name, RULES)}")
            if value is not None:
                given[name] = RULES[name].read(value)
                if given[name] is None:
                    raise InputError(f"{flag(name)} must be {RULES[name].expected}, not {value!r}")
        if not resuming:
            _refuse_conflicts(given, {})
        return cls(given, defaults or presets.CURRENT)

    def refuse_conflicts(self) -> None:
        """Refuse given options that make no sense together, or beside the inherited ones."""
        _refuse_conflicts(self.given, self.inherited)

    def continuing(
        self, options: dict[str, Any], defaults: Defaults, names: Iterable[str]
    ) -> "Request":
        """The same, with all that was not given taken from a stored run."""
        inherited = {
            name: RULES[name].read(value) if value is not None else None
            for name, value in (defaults.values | options).items()
            if name in RULES.keys() - RUNNING and value != AN_ARRAY
        }
        given = dict(self.given)
        if given.get("metric") == metrics.AUTO:
            del given["metric"]
        return Request(given, defaults, inherited, frozenset(names))

    @property
    def settled(self) -> dict[str, Any]:
        """The options that are not left to choose."""
        return self.inherited | self.given

    def __getitem__(self, name: str) -> Any:
        settled = self.settled
        if name in settled:
            return settled[name]
        paper = name != "preset" and self["preset"] == "paper"
        if name == "align" and paper and self["linear_only"]:
            return "affine"
        if name == "align" and not paper and (self.keeps_volume or self["phase_axis"]):
            return "rigid"
        if name == "optimizer" and (self["symmetric"] or not metrics.has_hessian(self["metric"])):
            return "lbfgs"
        if name == "strain_limit" and self["search_beta"]:
            return 0.0  # a barrier would hold the bound at any βv; a fold breaks it too
        if name == "flow" and (paper or self["search_beta"] or self["time_steps"]):
            return "stationary"
        if paper and name in presets.PAPER:
            return presets.PAPER[name]
        return self.defaults.values.get(name, getattr(Catalogue, name))

    @property
    def explicit(self) -> frozenset[str]:
        """The options that the user gave when the run began."""
        if self.inherited:
            return self.given_before
        return frozenset(self.given) - ({"metric"} if self["metric"] == metrics.AUTO else set())

    @property
    def asked_for_multimodal(self) -> bool:
        """Whether the user chose such a metric, and not the images of a run that is resumed."""
        chosen = self.defaults.values["metric"] == metrics.AUTO and "metric" not in self.explicit
        return metrics.is_multimodal(self["metric"]) and not chosen

    @property
    def keeps_volume(self) -> bool:
        """Whether the volume change is forbidden or bounded."""
        return bool(self["incompressible"] or self["jacobian_bounds"])

    @property
    def dtype(self) -> np.dtype[np.floating]:
        """The type of the solve's fields."""
        return np.dtype(np.float32 if self["precision"] == "single" else np.float64)

    def preset(self, ndim: int) -> Preset:
        """The preset's constants."""
        return presets.preset_for(self["preset"], self["flow"], ndim)


def _refuse_conflicts(given: dict[str, Any], inherited: dict[str, Any]) -> None:
    has, settled = given.get, (inherited | given).get
    regularizer = settled("regularizer", "h1" if has("preset") == "paper" else "h2")
    metric = has("metric", metrics.AUTO)
    named = metric, *(pair.metric for pair in has("also", ()))
    one_way = ", ".join(sorted({name for name in named if not metrics.has_both_ways(name)}))
    conflicts = {
        "--incompressible leaves no volume change for --beta-w to weigh; give only one": (
            has("incompressible") and has("beta_w")
        ),
        f"--metric {metric} has no Hessian for --optimizer {has('optimizer')}; use lbfgs": (
            not metrics.has_hessian(metric) and has("optimizer", "lbfgs") != "lbfgs"
        ),
        f"--symmetric has no Hessian for --optimizer {has('optimizer')}; use lbfgs": (
            has("symmetric") and has("optimizer", "lbfgs") != "lbfgs"
        ),
        f"the metric {one_way} cannot move both images; leave out --symmetric": (
            has("symmetric") and one_way
        ),
        "--symmetric starts both images at rest; give the result as --initial-transform": (
            has("symmetric") and has("initial_velocity")
        ),
        "a deformation along --phase-axis alone must change volumes; leave out --incompressible": (
            has("phase_axis") and has("incompressible")
        ),
        f"--nu has no effect on --regularizer {regularizer}; use shear": (
            has("nu", 1) != 1 and regularizer != "shear"
        ),
        "--search-beta and --time-steps are for one velocity; leave out --flow staged": (
            has("flow") == "staged" and (has("search_beta") or has("time_steps"))
        ),
        "--outputs and --no-export both choose the files; give only one": (
            has("outputs") is not None and has("no_export")
        ),
        "--search-beta finds --beta-v itself; give only one": has("search_beta") and has("beta_v"),
        "--search-beta and --jacobian-bounds both limit volume change; give only one": (
            has("search_beta") and has("jacobian_bounds")
        ),
        "--linear-only with --align none leaves nothing to do; choose rigid or affine": (
            has("linear_only") and has("align") == "none" and not settled("initial_transform")
        ),
        "--initial-velocity brings its own linear stage; "
        "leave out --initial-transform and --linear-only": (
            has("initial_velocity") and (has("initial_transform") or has("linear_only"))
        ),
    }
    for message, found in conflicts.items():
        if found:
            raise InputError(message)
