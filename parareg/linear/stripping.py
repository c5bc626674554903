"""An image that shows one organ alone, beside one that shows it with its surroundings.

The organ's outline fits that of the surroundings about as well as its own counterpart, so the
interior must choose between the two. Where one foreground then lies well inside the other, the
surroundings have no counterpart, as the scalp has none in a stripped brain. They must not pull.
"""

from dataclasses import replace

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.io.geometry import Geometry
from parareg.linear.downsampled import Downsampled, DownsampledPair, blurred
from parareg.linear.fit import fitted
from parareg.linear.motions import scale_of, taking
from parareg.linear.similarity import Similarity
from parareg.prepare.reading import Prepared
from parareg.prepare.scan import Mask
from parareg.settings.tuning import linear as tuning
from parareg.settings.tuning.intensities import FOREGROUND_CONTRAST
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array


def by_interior(similarity: Similarity, linear: Array) -> Array:
    """The transform; or, if only the outlines agree, a smaller one at which the interiors do."""
    part, last = similarity.part, similarity.levels - 1
    if part.is_cut_off:
        return linear
    own = similarity.features(part, similarity.cell(last))
    part, found = own.image, similarity.directed(linear)[None]
    depth = blurred(_filled(part.values)[None].astype("f"), part.values.shape, tuning.RIM_WIDTH / 2)
    weight = part.weight * np.clip(10 * depth[0] - 9, 0, 1)
    whole = similarity.whole.coarsened(similarity.cell(last) * float(scale_of(found[0])))
    warped = own.of_warped(whole, transform(found[0], part.points()))
    within, overall = (own.agreement_with(warped, each)[0] for each in (weight, 1.0))
    if not weight.any() or within > tuning.BEHIND * overall:
        return linear
    inner = replace(part, weight=weight, is_cut_off=True)
    interior = Similarity([DownsampledPair(inner, similarity.whole)])
    shrinking = np.eye(part.ndim) / tuning.SURROUNDINGS
    smaller = found @ taking(shrinking, similarity.centre, similarity.centre)
    for level in range(1, last + 1):
        smaller = fitted(interior, smaller, level, "affine")
    before, after = interior.agreement(np.concatenate([found, smaller]), last).evidence
    is_better = after > max(tuning.CLOSE * before, tuning.CHANCE[part.ndim])
    return similarity.directed(smaller[0]) if is_better else linear


def stripped_side(images: DownsampledPair, linear: Array) -> str | None:
    """`fixed` or `moving`, if that image is stripped and the other is not."""
    fixed, moving, _ = images
    if _is_stripped(fixed, moving, linear):
        return "fixed"
    return "moving" if _is_stripped(moving, fixed, inv(linear)) else None


def within_stripped(
    prepared: Prepared, images: DownsampledPair, linear: Array, side: str, *, symmetric: bool
) -> Prepared:
    """The main pair counts only within the foreground of its stripped image. Collective."""
    own: Downsampled = getattr(images, side)
    own = own.coarsened(own.cell_for(tuning.CELLS[own.ndim][-1] ** own.ndim))
    inside = _filled(own.values).astype("u1")
    # The mask lies on the fixed image, where it can keep more of its rim, unless both images move.
    masked = side if symmetric else "fixed"
    geometry = Geometry(inside.shape, own.matrix if side == masked else inv(linear) @ own.matrix)
    mask = Mask(geometry, Field.split(Layout.balanced(prepared.pair.comm, inside.shape), inside))
    main, *further = prepared.pairs
    main = replace(main, **{masked: getattr(main, masked).masked(mask)})
    return replace(prepared, pairs=(main, *further))


def _is_stripped(own: Downsampled, other: Downsampled, affine: Array) -> bool:
    """Whether the other foreground is clearly the larger, where that image has a view."""
    if own.is_cut_off:
        return False
    cell = other.cell_for(tuning.CELLS[own.ndim][2] ** own.ndim)
    other, own = other.coarsened(cell), own.coarsened(cell / float(scale_of(affine)))
    inner = _filled(own.at(transform(inv(affine), other.points()))[0]) * other.weight
    outer = _filled(other.values) * other.weight
    is_within = (inner * outer).sum() > 0.9 * inner.sum()
    return bool(is_within and outer.sum() > tuning.SURROUNDINGS**own.ndim * inner.sum())


def _filled(values: Array) -> Array:
    """The cells that have foreground on both sides along every axis."""
    foreground = np.abs(values) > FOREGROUND_CONTRAST
    filled = np.ones_like(foreground)
    for axis in range(values.ndim):
        filled &= np.logical_or.accumulate(foreground, axis)
        filled &= np.flip(np.logical_or.accumulate(np.flip(foreground, axis), axis), axis)
    return filled
