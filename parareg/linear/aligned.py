"""The linear stage as a step of a run. Everything here is collective."""

from dataclasses import dataclass, replace

import numpy as np

from parareg.errors import InputError
from parareg.linear.downsampled import DownsampledPair
from parareg.linear.fit import refined
from parareg.linear.landmarks import Landmarks
from parareg.linear.search import Found, Search
from parareg.linear.shrinkage import shrunk
from parareg.linear.similarity import Similarity
from parareg.linear.sizes import require_like_units, voxel_sizes
from parareg.linear.stripping import by_interior, stripped_side, within_stripped
from parareg.prepare.reading import Prepared
from parareg.settings.request import Request
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array


@dataclass(frozen=True)
class Aligned:
    """Two scans, and the homogeneous matrix that takes fixed world points to moving ones."""

    prepared: Prepared
    linear: Array
    downsampled: DownsampledPair  # the main pair
    landmarks: Landmarks | None = None
    found: Found | None = None  # if there was a search
    seems_mirrored: bool = False  # a reflection fits clearly better, but was not allowed
    stripped: str | None = None  # `fixed` or `moving`, if only that image shows an organ alone


def align(
    prepared: Prepared, start: Array | None, request: Request, landmarks: Landmarks | None = None
) -> Aligned:
    """Fit the linear stage, from `start` if there is one; or take `start` as it is, if asked.

    The same inputs give the same findings, so a resumed run repeats this to have them again.
    """
    main, inputs = DownsampledPair.of(prepared.pairs[0]), prepared.fingerprints
    linear = np.eye(main.fixed.ndim + 1) if start is None else start
    given, model = Aligned(prepared, linear, main, landmarks), request["align"]
    roles = [role.removeprefix("fixed") for role in inputs if role.startswith("fixed image")]
    identical = start is None and not landmarks
    identical &= all(inputs[f"fixed{role}"] == inputs[f"moving{role}"] for role in roles)
    if model == "none" or request["initial_velocity"] or identical:
        return given
    similarity = Similarity([main, *map(DownsampledPair.of, prepared.pairs[1:])])
    if start is not None:
        aligned = replace(given, linear=refined(similarity, start, model))
    elif landmarks:
        aligned = _guided(given, similarity, landmarks, request)
    else:
        found = Search(similarity, model, prepared.pair.comm).run(mirror=request["mirror"])
        require_like_units(main, found, prepared.pair)
        linear = refined(similarity, found.affine, model, first_level=similarity.levels - 1)
        if model == "affine":
            linear = by_interior(similarity, linear)
        if model == "affine" and not request["linear_only"]:
            pair = prepared.pair
            on_one_grid = pair.fixed.geometry.same_grid(pair.moving.geometry)
            linear = shrunk(similarity, linear, pair.comm, on_one_grid=on_one_grid)
        aligned = replace(given, linear=linear, found=found, seems_mirrored=found.seems_mirrored)
    linear = prepared.pair.comm.bcast(aligned.linear)
    side = prepared.pair.comm.bcast(stripped_side(main, linear)) if model == "affine" else None
    if side:
        prepared = within_stripped(prepared, main, linear, side, symmetric=request["symmetric"])
    return replace(aligned, prepared=prepared, linear=linear, stripped=side)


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


def _guided(
    given: Aligned, similarity: Similarity, landmarks: Landmarks, request: Request
) -> Aligned:
    """The landmarks' own transform, which the images may improve but not overrule."""
    model = request["align"]
    mirrored = landmarks.are_mirrored(model)
    start = landmarks.affine(model, reflecting=mirrored and request["mirror"])
    fitted = refined(similarity, start, model, first_level=1)
    slack = tuning.LANDMARK_SLACK * landmarks.error(start) + similarity.cell(2)
    linear = fitted if landmarks.error(fitted) < slack else start
    return replace(given, linear=linear, seems_mirrored=mirrored and not request["mirror"])
