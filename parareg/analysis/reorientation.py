"""How directions turn under a map, at a list of points. Nothing here communicates.

A gradient is (d, d, n), of the map that an image is pulled through. The anatomy goes the other
way, so it is the gradient's inverse that acts on a direction.
"""

import numpy as np

from parareg.analysis import matrices
from parareg.io.geometry import nearest_orthogonal
from parareg.spectral.ranks import Array

_NEWTON_STEPS = 6  # These reach rounding for stretches of up to ten, which few maps exceed.
_ORTHOGONAL = 1e-7


def local_rotations(gradient: Array, size: int) -> Array:
    """(n, size, size): the orthogonal factor of the inverse gradient, as in finite strain.

    Newton's iteration on whole arrays is several times faster than an SVD at each point.
    """
    factor = gradient
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            factor, before = (factor + matrices.inverse(factor).swapaxes(0, 1)) / 2, factor
        slow = ~(np.square(factor - before).sum(axis=(0, 1)) < _ORTHOGONAL)
    rotations = factor.T.copy()
    rotations[slow] = nearest_orthogonal(gradient.T[slow])
    return _widened(rotations, size)


def along_the_fibres(gradient: Array, axes: Array) -> Array:
    """Orthonormal (n, size, size) columns, turned so that the principal direction is preserved.

    The last column goes where the map takes a line along it, and the last two stay in the plane
    that the map takes theirs to. This is the rule of Alexander and others (2001).
    """
    carried = _inverses(gradient, axes.shape[-1]) @ axes[..., ::-1]
    return np.asarray(np.linalg.qr(carried).Q[..., ::-1])


def as_tangents(gradient: Array, vectors: Array) -> Array:
    """(size, n) vectors that go where the map takes a line along each, and keep their lengths."""
    carried = np.einsum("nij,jn->in", _inverses(gradient, len(vectors)), vectors)
    return np.asarray(carried * np.linalg.norm(vectors, axis=0) / np.linalg.norm(carried, axis=0))


def _inverses(gradient: Array, size: int) -> Array:
    """Where the map has collapsed, no line has an image, and the rotation is all that is known."""
    with np.errstate(all="ignore"):
        inverse = matrices.inverse(gradient).transpose(2, 0, 1)
    collapsed = ~np.isfinite(inverse).all(axis=(1, 2))
    inverse[collapsed] = local_rotations(gradient[..., collapsed], len(gradient))
    return _widened(inverse, size)


def _widened(turns: Array, size: int) -> Array:
    """A map of a slice leaves the slice's normal alone."""
    ndim = turns.shape[-1]
    if ndim == size:
        return turns
    wide = np.tile(np.eye(size), (len(turns), 1, 1))
    wide[:, :ndim, :ndim] = turns
    return wide
