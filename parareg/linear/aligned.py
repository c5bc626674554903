"""The linear stage as a step of a run. Everything here is collective."""

from dataclasses import dataclass, replace

import numpy as np

from parareg.errors import InputError
from parareg.linear.fits import Fits
from parareg.linear.joint import JointFits
from parareg.linear.landmarks import Landmarks
from parareg.linear.miniature import Miniature
from parareg.linear.motions import reflects
from parareg.linear.search import LAST_LEVEL, Search
from parareg.linear.sizes import require_like_units, voxel_sizes
from parareg.prepare.reading import Prepared
from parareg.settings.request import Request
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array


@dataclass(frozen=True)
class Aligned:
    """Two scans, and the homogeneous matrix that takes fixed world points to moving ones."""

    prepared: Prepared
    linear: Array
    fits: Fits
    landmarks: Landmarks | None = None
    second: Array | None = None  # quite another pose, which fits about as well
    seems_mirrored: bool = False  # a reflection fits clearly better, but was not allowed
    unproven_score: float | None = None  # the best pose's, if it stood out from no others


def align(
    prepared: Prepared, start: Array | None, request: Request, landmarks: Landmarks | None = None
) -> Aligned:
    """Fit the linear stage, from `start` if there is one; or take `start` as it is, if asked.

    The same inputs give the same findings, so a resumed run repeats this to have them again.
    """
    fixed, moving, inputs = prepared.fixed, prepared.moving, prepared.fingerprints
    fits = Fits(Miniature.of(fixed), Miniature.of(moving))
    given = Aligned(prepared, np.eye(fits.ndim + 1) if start is None else start, fits, landmarks)
    roles = [role.removeprefix("fixed") for role in inputs if role.startswith("fixed image")]
    identical = start is None and not landmarks
    identical &= all(inputs[f"fixed{role}"] == inputs[f"moving{role}"] for role in roles)
    if request["align"] == "none" or request["initial_velocity"] or identical:
        return given
    if further := prepared.pairs[1:]:
        given = replace(given, fits=JointFits(fits, further))
    if start is not None:
        aligned = replace(given, linear=given.fits.refined(start, request["align"]))
    elif landmarks:
        aligned = _guided(given, landmarks, request)
    else:
        aligned = _searched(given, request)
    return replace(aligned, linear=prepared.pair.comm.bcast(aligned.linear), fits=fits)


def no_overlap(aligned: Aligned) -> InputError:
    """The error for two images whose foregrounds do not meet."""
    pair, unmoved = (
        aligned.prepared.pair,
        np.array_equal(aligned.linear, np.eye(len(aligned.linear))),
    )
    remedy = "use --align affine" if unmoved else "correct or leave out any --initial-transform"
    return InputError(
        f"{pair.fixed.name} and {pair.moving.name} do not overlap in world space; check their "
        f"headers, or {remedy}. {voxel_sizes(pair)}"
    )


def _guided(given: Aligned, landmarks: Landmarks, request: Request) -> Aligned:
    """The landmarks' own pose, which the images may improve but not overrule."""
    model, fits = request["align"], given.fits
    mirrored = landmarks.are_mirrored(model)
    start = landmarks.pose(model, reflecting=mirrored and request["mirror"])
    refined = fits.refined(start, model, first_level=1)
    slack = tuning.LANDMARK_SLACK * landmarks.error(start) + fits.tiles(1, LAST_LEVEL).cell
    linear = refined if landmarks.error(refined) < slack else start
    return replace(given, linear=linear, seems_mirrored=mirrored and not request["mirror"])


def _searched(given: Aligned, request: Request) -> Aligned:
    fits, pair, model = given.fits, given.prepared.pair, request["align"]
    found = Search(fits, model, pair.comm).run(mirror=request["mirror"])
    require_like_units(fits, found, pair)
    linear = fits.refined(found.best.pose, model, LAST_LEVEL)
    second = found.second.pose if found.second else None
    mirrored = found.mirrored is not None and not reflects(linear)
    unproven = None if found.is_sure else found.best.score
    return replace(
        given, linear=linear, second=second, seems_mirrored=mirrored, unproven_score=unproven
    )
