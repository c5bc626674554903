"""A quick, coarse deformation by block matching.

Each block of the part tries every shift within a reach. Then, in a few rounds, each takes the
shift that best trades its agreement against its distance from the smoothed shifts of all blocks
(Heinrich et al., 2014). A search of this kind crosses the false minima that stop a gradient.
"""

import numpy as np

from parareg.analysis.points import transform
from parareg.linear import _orientations
from parareg.linear.downsampled import blurred
from parareg.linear.features import LANES, Features
from parareg.linear.motions import scale_of
from parareg.linear.similarity import Similarity
from parareg.linear.starts import shared
from parareg.spectral.ranks import Array, Comm

_SIDE = _REACH = 3  # in cells: of a block, and of its shifts either way
_COUPLINGS = (0.03, 0.1, 0.3, 1.0)  # on the squared distance in cells, beside a spread of 1 in gain
_SOFTNESS = 0.1  # Shifts within so much of the best are averaged, or round-off would choose one.


def evidence_after_matching(similarity: Similarity, affines: Array, comm: Comm) -> Array:
    """Each transform's z on the finest level, under a deformation that has not seen that level.

    It is the main pair's. The ranks share the transforms, so this is collective.
    """
    return shared(comm, lambda own: np.array([_evidence(similarity, a) for a in own]), affines)


def _evidence(similarity: Similarity, affine: Array) -> float:
    last = similarity.levels - 1
    own = similarity.features(similarity.part, similarity.cell(last))
    displacement = blurred(_matched(similarity, affine, last - 1), own.weight.shape, 1.0)
    return own.agreement_with(_warped(similarity, affine, last, displacement))[1]


def _matched(similarity: Similarity, affine: Array, level: int) -> Array:
    """The (d, ...) displacement u of the part's cells on a level, so that x goes to A(x + u)."""
    own = similarity.features(similarity.part, similarity.cell(level))
    other, grid = _warped(similarity, affine, level, 0.0), own.image
    ndim, shape, side = grid.ndim, np.array(grid.values.shape), _SIDE
    reach = np.rint(_REACH * grid.spacing.min() / grid.spacing).astype(int)
    steps = np.indices(2 * reach + 1).reshape(ndim, -1) - reach[:, None]
    blocks = tuple((-(-shape // side)).tolist())
    sums = np.empty((*[1] * (3 - ndim), *blocks, steps.shape[1]), "f")
    _orientations.block_sums(_cells(own, 0 * reach), _cells(other, reach), side, sums)
    gains = blurred(np.moveaxis(sums, -1, 0).reshape(-1, *blocks), blocks, 0.6)
    gains = np.ascontiguousarray(gains.reshape(len(gains), -1).T)
    gains /= gains.std(axis=1).mean() + 1e-12
    shifts = (steps * np.c_[grid.spacing / grid.spacing.min()]).astype("f")
    smooth, squares = np.zeros((ndim, len(gains)), "f"), (shifts**2).sum(axis=0)
    for coupling in _COUPLINGS:
        merit = gains - coupling * (squares - 2 * smooth.T @ shifts)
        odds = np.exp((merit - merit.max(axis=1, keepdims=True)) / _SOFTNESS)
        chosen = (shifts @ odds.T / odds.sum(axis=1)).reshape(ndim, *blocks)
        smooth = blurred(chosen, blocks, 1.0).reshape(ndim, -1)
    cells = blurred(smooth.reshape(ndim, *blocks), tuple(side * n for n in blocks), side * 0.6)
    axes = grid.matrix[:-1, :-1] / grid.spacing * grid.spacing.min()
    return np.tensordot(axes, cells[(slice(None), *map(slice, shape))], 1)


def _warped(
    similarity: Similarity, affine: Array, level: int, displacement: Array | float
) -> Features:
    """The whole's features on the part's grid."""
    cell = similarity.cell(level)
    own = similarity.features(similarity.part, cell)
    whole = similarity.whole.coarsened(cell * float(scale_of(affine)))
    return own.of_warped(whole, transform(affine, own.image.points() + displacement))


def _cells(features: Features, margins: Array) -> Array:
    """Weighted features as the inner loop takes them, within margins of zeros."""
    shape = features.weight.shape
    cells = np.zeros((*(shape + 2 * margins), LANES), "f")
    inner = cells[tuple(slice(m, m + n) for m, n in zip(margins, shape, strict=True))]
    inner[..., : len(features.tensors)] = np.moveaxis(features.tensors * features.weight, 0, -1)
    return cells[(None,) * (3 - len(shape))]
