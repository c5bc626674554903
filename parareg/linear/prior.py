"""What a transform pays for straying from the headers, as a logarithm of a factor on its evidence.

The costs are factors and not sums, because anatomy is not noise: the evidence for right and wrong
transforms alike grows with the images' detail, and only their ratio tells them apart.
"""

import numpy as np

from parareg.linear.motions import angle_of, polar, reflects
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array


def cost(affines: Array, shifts: Array, evidence: Array | float = np.inf) -> Array:
    """Of each transform, which moves the centre of the part by so many of its radii."""
    rotations, strains = polar(affines)
    stretching = (strains * _stress(strains, evidence)).sum(axis=(-2, -1)) / 2
    # A reflection pays twice, so that it must also beat the rotations of a symmetric organ.
    rotating = np.where(
        reflects(affines), 2, _levelled(angle_of(rotations) / tuning.USUAL_ROTATION)
    )
    placing = tuning.SHIFT_COST * _levelled(shifts)
    return np.asarray(stretching + tuning.ROTATION_COST * rotating + placing)


def stretch_slopes(affines: Array, basis: Array, evidence: float) -> Array:
    """The derivatives of the cost of stretching along a basis of motions."""
    stress = _stress(polar(affines)[1], evidence)
    return np.asarray(np.einsum("nij,kij->nk", stress, basis[:, :-1, :-1]))


def stretch_curvature(basis: Array, evidence: float) -> Array:
    """Its second derivatives, where a transform stretches little."""
    strains = (basis + basis.mT)[:, :-1, :-1] / 2
    return np.asarray(np.einsum("kij,lij->kl", _stress(strains, evidence), strains))


def _levelled(errors: Array) -> Array:
    """A header that is far off may be off by any amount, so these costs level off at 1."""
    return np.asarray(errors**2 / (1 + errors**2))


def _stress(strains: Array, evidence: Array | float) -> Array:
    """The cost is an elastic energy: one part for each stretch, and one for their differences."""
    ndim = strains.shape[-1]
    # A change of shape gains some evidence by chance, which matters where there is little.
    caution = np.reshape(1 + tuning.SHAPE_EVIDENCE**2 / np.maximum(evidence, 1) ** 2, (-1, 1, 1))
    shaping = strains - strains.trace(0, -2, -1)[..., None, None] * np.eye(ndim) / ndim
    return np.asarray(
        2 * (tuning.SCALE_COST * strains / ndim + caution * tuning.SHAPE_COST * shaping)
    )
