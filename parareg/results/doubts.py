"""Reasons to distrust a result, and the confidence that remains.

A soft map can match any two images, so most evidence is taken before the deformation. Each test has
a margin, which is the ratio of what was found to what would just be doubted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parareg.linear.aligned import Aligned
from parareg.linear.assessment import Assessment
from parareg.linear.motions import degrees_between, scale_of
from parareg.linear.sizes import voxel_sizes
from parareg.settings.tuning import doubts as tuning
from parareg.settings.tuning.linear import BEHIND

_GUIDE = "--fixed-points and --moving-points"


class Verdict(NamedTuple):
    """There is a doubt exactly if the confidence, from 0 to 1, is less than a half."""

    doubts: list[str]  # Each says what to try, and the likeliest causes come first.
    confidence: float


def verdict_on(aligned: Aligned, assessment: Assessment) -> Verdict:
    """The confidence follows the narrowest margin."""
    tests = list(_tests(aligned, assessment))
    least = max(min(margin for margin, _ in tests), 0.0)
    confidence = int(1000 * least**2 / (1 + least**2)) / 1000
    return Verdict([doubt for margin, doubt in tests if margin < 1], confidence)


def _tests(aligned: Aligned, assessment: Assessment) -> Iterator[tuple[float, str]]:
    linear, found = aligned.linear, aligned.found
    if aligned.seems_mirrored:
        advice = "add --mirror if a section lay face down, or correct the header that swaps"
        yield 0.0, f"A mirror image matches clearly better: {advice} left and right."
    stretches = np.linalg.svd(linear[:-1, :-1], compute_uv=False)
    scaling = abs(np.log(scale_of(linear))) / np.log(tuning.LARGEST_SCALE)
    distortion = np.log(stretches[0] / stretches[-1]) / np.log(tuning.MOST_DISTORTION)
    yield (
        1 / max(scaling, distortion, 1e-3),
        f"The linear stage scales lengths by {stretches[-1]:.2g} to {stretches[0]:.2g}, "
        f"which is implausible: check the voxel sizes. {voxel_sizes(aligned.prepared.pair)}.",
    )
    yield (
        _odds(assessment.overlap) / _odds(tuning.SMALL_OVERLAP),
        f"The overlap is small, {assessment.overlap:.0%} of the smaller image's content: check "
        f"that both show the same region, and try --align affine, or guide it with {_GUIDE}.",
    )
    # The search's evidence has seen no deformation, so it is the better witness where there is any.
    margin, how = assessment.after / tuning.POOR_MATCH, f"only {assessment.after:.2f} of 1"
    if found:
        # A chance match has rivals that are nearly as good. None is followed beyond `BEHIND`.
        lead = min(found.lead, 1 / BEHIND) / tuning.CHANCE_LEAD
        margin, how = found.significance * lead, "no better than unrelated images do"
    yield (
        margin,
        f"The images match poorly, {how}: check that they show the same "
        f"anatomy, mask what only one shows, or guide the map with {_GUIDE}.",
    )
    if found and found.rival is not None:
        yield (
            float(np.log(found.lead) / np.log(tuning.LEAST_LEAD)),
            f"A second start, turned by {degrees_between(linear, found.rival):.0f} degrees or "
            f"placed elsewhere, fits about as well: look at the report, and settle the alignment "
            f"with {_GUIDE}, or with --initial-transform.",
        )
    yield (
        tuning.MOST_STRAIN / max(assessment.strain, 1e-3),
        f"The map strains everywhere (by {assessment.strain:.0%} in the median): check the pair "
        "and its linear stage with --linear-only, or raise --stiffness.",
    )


def _odds(share: float) -> float:
    return share / max(1 - share, 1e-3)
