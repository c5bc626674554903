"""Options that were given, but can have no effect beside the others."""

from collections.abc import Iterator
from dataclasses import fields

from parareg.settings.catalogue import MODEL, SOLVER, Catalogue, flag
from parareg.settings.metrics import METRICS
from parareg.settings.options import Settings
from parareg.settings.presets import SOBOLEV_ORDERS
from parareg.settings.request import Request

# These options of the model and the solver also decide how the images are read or aligned.
_REACH_THE_LINEAR_STAGE = {
    "preset", "symmetric", "phase_axis", "incompressible", "jacobian_bounds", "precision",
    "resolution",
}  # fmt: skip
_OF_THE_DEFORMATION = {
    each.name for each in fields(Catalogue) if each.metadata["group"] in (MODEL, SOLVER)
} - _REACH_THE_LINEAR_STAGE | {"window", "smoothing", "points_weight"}


def idle_options(request: Request, settings: Settings) -> Iterator[str]:
    """A warning for each. They are not refused, since a sweep may cross any two options."""
    metrics = {settings.metric, *(pair.metric for pair in settings.also or ())}
    has_window = any(METRICS[name].has_window for name in metrics & METRICS.keys())
    reasons = {
        "window": not has_window and f"with --metric {settings.metric}",
        "epsilon": settings.regularizer in SOBOLEV_ORDERS
        and f"with --regularizer {settings.regularizer}",
        "stiffness": "beta_v" in request.given and "on the weight that --beta-v gives",
        "cfl": settings.time_steps and "with --time-steps",
        "mirror": settings.mirror and settings.align == "none" and "with --align none",
        "align": settings.initial_velocity and settings.align != "none"
        and "with --initial-velocity, which brings its own linear stage",
        "points_weight": settings.fixed_points is None and "without --fixed-points",
        "transform_convention": not settings.initial_transform and "without --initial-transform",
    }  # fmt: skip
    if settings.linear_only:
        reasons |= dict.fromkeys(_OF_THE_DEFORMATION, "with --linear-only")
    for name in request.given:
        if reason := reasons.get(name):
            yield f"{flag(name)} has no effect {reason}"
