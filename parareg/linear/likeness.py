"""How alike the two images are under a map, and whether their contrasts differ."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.linalg import inv

from parareg.analysis.mapping import Mapping
from parareg.analysis.points import transform, within
from parareg.linear.aligned import Aligned
from parareg.linear.fits import Fits
from parareg.linear.miniature import Miniature
from parareg.linear.motions import scale_of
from parareg.linear.search import LAST_LEVEL
from parareg.settings.tuning import intensities
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array
from parareg.spectral.sampler import Sampler

_FINEST = LAST_LEVEL + 1


class Assessment(NamedTuple):
    """The first three, from 0 to 1, say how much of the fixed image's detail the other explains."""

    before: float  # as the headers place them
    linear: float
    after: float
    overlap: float  # the share of the smaller foreground within the other's box
    strain: float  # of the deformation: the median over the foreground of the largest stretch


def assess(aligned: Aligned, forward: Mapping) -> Assessment:
    """Measure a map on the miniatures, in the same way whatever found it. Collective."""
    fits, linear = aligned.fits, aligned.linear
    fixed, scale = fits.tiles(0, _FINEST).image, float(scale_of(linear))
    points = fixed.points()
    carried = _carried(forward, points)
    measures = [
        _likeness(fits, points, 1.0),
        _likeness(fits, transform(linear, points), scale),
        _likeness(fits, carried, scale),
        _overlap(fits, linear),
        _strain(fixed, transform(inv(linear), carried)),
    ]
    return Assessment(*aligned.prepared.pair.comm.bcast([round(each, 4) for each in measures]))


def contrast_differs(aligned: Aligned) -> bool:
    """Whether the aligned images need mutual information, not local correlation. Collective."""
    fits, linear = aligned.fits, aligned.linear
    likeness = fits.likeness(linear[None], LAST_LEVEL)
    opposed, score = likeness.opposed[0], likeness.score[0]
    differs = opposed - _opposed_by_chance(fits, linear) > tuning.MANY_OPPOSED * score
    if not differs and opposed > tuning.SOME_OPPOSED * score:
        differs = _are_curved(*_shared_tissue(fits, linear))
    return bool(aligned.prepared.pair.comm.bcast(differs))


def _likeness(fits: Fits, points: Array, scale: float) -> float:
    tiles = fits.tiles(0, _FINEST)
    values, weight = fits.images[1].coarsened(tiles.cell * scale).at(points)
    likeness = tiles.likeness_on_grid(replace(tiles.image, values=values, weight=weight))
    return min(float(likeness.score[0] / max(likeness.seen[0], tuning.LEAST_SEEN)), 1.0)


def _overlap(fits: Fits, linear: Array) -> float:
    shares = []
    for side, pose in enumerate((linear, inv(linear))):
        own, other = fits.tiles(side, 1).image, fits.images[1 - side]
        inside = within(other.values.shape, transform(inv(other.matrix) @ pose, own.points()))
        shares.append(float(np.average(inside, weights=own.mass)))
    return max(shares)


def _strain(fixed: Miniature, deformed: Array) -> float:
    if min(fixed.values.shape) < 2:
        return 0.0
    some = np.flatnonzero(fixed.mass > fixed.mass.max() / 2)
    some = some[:: 1 + len(some) // tuning.STRAIN_POINTS]
    slopes = [np.gradient(deformed, axis=1 + i).reshape(fixed.ndim, -1) for i in range(fixed.ndim)]
    local = np.stack([each[:, some].T for each in slopes], -1) @ inv(fixed.matrix[:-1, :-1])
    squares = np.maximum(np.linalg.eigvalsh(local.mT @ local), 1e-12)
    stretches = np.sort(np.abs(np.log(squares)).max(axis=1))  # np.median imports numpy.ma: slow
    return float(np.expm1(stretches[len(stretches) // 2] / 2))


def _carried(forward: Mapping, points: Array) -> Array:
    """World points under the map, with the nearest voxel's deformation: no field is copied."""
    geometry, comm = forward.geometry, forward.displacement.layout.comm
    listed = points.reshape(len(points), -1)
    own = np.array_split(listed, comm.size, axis=1)[comm.rank]
    cells = np.rint(transform(inv(geometry.matrix), own) + 1e-6)
    cells = np.clip(cells, 0, np.c_[list(geometry.shape)] - 1)
    nearest = transform(geometry.matrix, cells)
    moved = nearest + Sampler(forward.displacement, "nearest")(cells)
    moved += forward.linear[:-1, :-1] @ (own - nearest)
    whole: Array = np.concatenate(comm.allgather(moved), axis=1)
    return np.nan_to_num(whole).reshape(points.shape)


def _opposed_by_chance(fits: Fits, linear: Array) -> float:
    """The opposed likeness that is left with the images a whole tile out of place."""
    ndim, side = fits.ndim, int(fits.moving_is_smaller(linear))
    tile = fits.tiles(side, LAST_LEVEL).cell * tuning.TILES[ndim][LAST_LEVEL]
    shifts = np.tile(np.eye(ndim + 1), (2 * ndim, 1, 1))
    shifts[:, :-1, -1] = tile * np.r_[np.eye(ndim), -np.eye(ndim)]
    poses = shifts @ linear if side else linear @ shifts
    return float(fits.likeness(poses, LAST_LEVEL).opposed.mean())


def _shared_tissue(fits: Fits, linear: Array) -> tuple[Array, Array]:
    """Both images' values, less their backgrounds, well inside both foregrounds."""
    tiles = fits.tiles(0, _FINEST)
    fixed, moving = tiles.image, fits.images[1].coarsened(tiles.cell * float(scale_of(linear)))
    values, weight = moving.at(transform(linear, fixed.points()))
    inside = np.minimum(np.abs(fixed.values), np.abs(values)) > intensities.FOREGROUND_CONTRAST
    inside &= weight * fixed.weight > 0.5
    for axis in range(fits.ndim):  # the outline would pass for a relation
        padded = np.pad(inside, [(int(i == axis),) * 2 for i in range(fits.ndim)], "edge")
        inside = sliding_window_view(padded, 3, axis).all(axis=-1)
    return fixed.values[inside].astype(float), values[inside].astype(float)


def _are_curved(first: Array, second: Array) -> bool:
    """Whether a curve relates the values better than a line, and not just by their misplacement."""
    if first.size < tuning.CONTRAST_BINS**2 or not (first.std() and second.std()):
        return False
    curve = max(_explained(first, second), _explained(second, first))
    nonlinear = curve - np.corrcoef(first, second)[0, 1] ** 2
    # Wherever its tissues lie, one contrast has one histogram, but for a factor and the tails.
    middle = slice(first.size // 4, 3 * first.size // 4)
    ratios = np.sort(np.abs(first))[middle] / np.sort(np.abs(second))[middle]
    return bool(nonlinear > tuning.NONLINEAR_SHARE and np.log(ratios).std() > tuning.UNLIKE_SHADES)


def _explained(cause: Array, effect: Array) -> float:
    bins = ((cause - cause.min()) / np.ptp(cause) * (tuning.CONTRAST_BINS - 1e-6)).astype(int)
    means = np.bincount(bins, effect) / np.maximum(np.bincount(bins), 1)
    return float(means[bins].var() / effect.var())
