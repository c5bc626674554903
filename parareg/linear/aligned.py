"""The linear stage as a step of a run. Everything here is collective."""

from dataclasses import dataclass

import numpy as np

from parareg.errors import InputError
from parareg.linear.spectral_stage import best_linear_map
from parareg.prepare.reading import Prepared
from parareg.settings.request import Request
from parareg.spectral.ranks import Array


@dataclass(frozen=True)
class Aligned:
    """Two scans, and the homogeneous matrix that takes fixed world points to moving ones."""

    prepared: Prepared
    linear: Array


def align(prepared: Prepared, start: Array | None, request: Request) -> Aligned:
    """Fit the linear stage, from `start` if there is one; or take `start` as it is, if asked."""
    fixed, moving, inputs = prepared.fixed, prepared.moving, prepared.fingerprints
    identical = start is None and inputs["fixed image"] == inputs["moving image"]
    if request["align"] == "none" or request["initial_velocity"] or identical:
        linear = np.eye(fixed.geometry.ndim + 1) if start is None else start
    else:
        linear = best_linear_map(fixed, moving, start, request)
    return Aligned(prepared, linear)


def no_overlap(aligned: Aligned) -> InputError:
    """The error for two images whose foregrounds do not meet."""
    pair = aligned.prepared.pair
    return InputError(
        f"{pair.fixed.name} and {pair.moving.name} do not overlap in world space; "
        "check their headers, and use --align affine or a better --initial-transform"
    )
