"""Reasons to distrust a result, each a sentence that says what to try."""

from collections.abc import Iterator

import numpy as np

from parareg.linear.aligned import Aligned
from parareg.linear.likeness import Assessment
from parareg.linear.motions import degrees_between, scale_of
from parareg.linear.sizes import voxel_sizes
from parareg.settings.tuning import doubts as tuning

_GUIDE = "--fixed-points and --moving-points"


def doubts_about(aligned: Aligned, found: Assessment) -> Iterator[str]:
    """The likeliest causes come first."""
    linear, ndim = aligned.linear, aligned.fits.ndim
    if aligned.seems_mirrored:
        yield (
            "A mirror image matches clearly better: add --mirror if a section lay face down, "
            "or correct the header that swaps left and right."
        )
    scale, stretches = float(scale_of(linear)), np.linalg.svd(linear[:-1, :-1], compute_uv=False)
    if max(scale, 1 / scale) > tuning.LARGEST_SCALE or (
        stretches[0] > tuning.MOST_DISTORTION * stretches[-1]
    ):
        yield (
            f"The linear stage scales lengths by {stretches[-1]:.2g} to {stretches[0]:.2g}, "
            f"which is implausible: check the voxel sizes. {voxel_sizes(aligned.prepared.pair)}."
        )
    if found.overlap < tuning.SMALL_OVERLAP:
        yield (
            f"The overlap is small, {found.overlap:.0%} of the smaller image's content: check that "
            f"both show the same region, and try --align affine, or guide it with {_GUIDE}."
        )
    unproven = aligned.unproven_score
    by_chance = unproven is not None and unproven < tuning.CHANCE_SCORE[ndim]
    if by_chance or found.after < tuning.POOR_MATCH:
        how = "no better than other poses do" if by_chance else f"only {found.after:.2f} of 1"
        yield (
            f"The images match poorly, {how}: check that they show the same "
            f"anatomy, mask what only one shows, or guide the map with {_GUIDE}."
        )
    if aligned.second is not None:
        yield (
            f"A second start, turned by {degrees_between(linear, aligned.second):.0f} degrees or "
            f"placed elsewhere, fits about as well: look at the report, and settle the pose with "
            f"{_GUIDE}, or with --initial-transform."
        )
    if found.strain > tuning.MOST_STRAIN:
        yield (
            f"The map strains everywhere (by {found.strain:.0%} in the median): check the pair "
            "and its linear stage with --linear-only, or raise --stiffness."
        )
