"""The best rigid or affine transforms near some given ones. Nothing here communicates."""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import inv

from parareg.linear import prior
from parareg.linear.motions import generators
from parareg.linear.similarity import Similarity
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array

_MOST_ITERATIONS = 25
# Factors on an image's own curvature, which central differences underrate: unlike images have a
# wide peak, and equal ones a sharp peak.
_SHARPNESS = 0.6, 1.6
_PULL_TO_START = 1e-2  # of the images' mean curvature
_LEAST_CORRELATION = 0.02  # The logarithm of a smaller one would have no usable slope.


def refined(similarity: Similarity, linear: Array, model: str, first_level: int = 0) -> Array:
    """The best transform near one that takes fixed points to moving ones, from coarse to fine.

    Where a deformation remains, the finest detail has many optima, each of which aligns some patch
    of the image, and the coarsest has too few edges to settle a shape. So an affine fit ends on all
    levels but the coarsest together. A rigid one is to be precise, and ends on the finest alone.
    """
    affines, last = similarity.directed(linear)[None], similarity.levels - 1
    for level in range(first_level, last):
        affines = fitted(similarity, affines, [level], model, tuning.SEARCH_TOLERANCE)
    levels = [last] if model == "rigid" else range(1, last + 1)
    return similarity.directed(fitted(similarity, affines, levels, model, tuning.TOLERANCE)[0])


def fitted(
    similarity: Similarity, affines: Array, levels: Sequence[int], model: str, tolerance: float
) -> Array:
    """Maximise log ρ less the prior's cost of stretching, by BFGS, for each transform by itself.

    Of several levels, each counts by (ρ z)². A fit ends when a step promises less than `tolerance`.
    """
    basis, frame = generators(similarity.ndim, model), similarity.frame
    curvatures = np.array([similarity.curvature(level, basis) for level in levels])
    # A weak pull to the start holds what the images leave open, such as the rotation of a disc.
    pull = _PULL_TO_START * curvatures[0].trace() / len(basis) + 1e-6
    affines, active, unit = affines.copy(), np.arange(len(affines)), np.eye(len(frame))
    travelled, steps, slopes = np.zeros((3, len(affines), len(basis)))
    cell, from_frame = similarity.cell(levels[-1]) / similarity.radius, inv(frame)
    hessians = np.tile(pull * np.eye(len(basis)), (len(affines), 1, 1))
    for iteration in range(_MOST_ITERATIONS):
        if not active.size:
            break
        shares, correlation, slope = _pooled(similarity, affines[active], levels, basis)
        # Where the images agree well, they alone decide the stretches.
        doubt = 2 * np.clip(1 - correlation, 0, 1)[:, None]
        slope -= doubt * prior.stretch_slopes(affines[active], basis) + pull * travelled[active]
        if iteration:
            hessians[active] = _updated(hessians[active], steps[active], slopes[active] - slope)
        else:
            sharpness = np.interp(correlation, (0.2, 1), _SHARPNESS)
            hessians += np.einsum("n,ln,lij->nij", sharpness, shares, curvatures)
            hessians += doubt[..., None] * prior.stretch_curvature(basis)
        step = np.linalg.solve(hessians[active], slope[..., None])[..., 0]
        # The features change within a cell or so, and say nothing of what lies further off.
        step /= np.maximum(np.linalg.norm(step, axis=1) / cell, 1)[:, None]
        # Cayley's transform keeps a rigid motion rigid, as the exponential does, at less cost.
        half = (step[..., None, None] * basis).sum(axis=1) / 2
        affines[active] @= frame @ np.linalg.solve(unit - half, unit + half) @ from_frame
        travelled[active] += step
        steps[active], slopes[active] = step, slope
        active = active[(slope * step).sum(axis=1) > tolerance]
    return affines


def _pooled(
    similarity: Similarity, affines: Array, levels: Sequence[int], basis: Array
) -> tuple[Array, Array, Array]:
    """Each level's share, and the means by those shares of ρ and of the slopes of log ρ."""
    found = [similarity.agreement(affines, level, basis) for level in levels]
    correlation, evidence, slopes = map(np.array, zip(*found, strict=True))
    shares = np.maximum(correlation, 0) ** 2 * evidence**2 + 1e-12
    shares /= shares.sum(axis=0)
    slopes *= (shares / np.maximum(correlation, _LEAST_CORRELATION))[..., None]
    return shares, (shares * correlation).sum(axis=0), slopes.sum(axis=0)


def _updated(hessians: Array, steps: Array, changes: Array) -> Array:
    """The BFGS update with Powell's damping, which stays positive with no line search."""
    expected = (hessians @ steps[..., None])[..., 0]
    assumed, found = ((each * steps).sum(axis=1, keepdims=True) for each in (expected, changes))
    share = 0.8 * assumed / np.maximum(assumed - found, 0.8 * assumed)
    changes = share * changes + (1 - share) * expected
    gained = changes / np.sqrt((changes * steps).sum(axis=1, keepdims=True))
    lost = expected / np.sqrt(assumed)
    return np.asarray(
        hessians + gained[..., None] * gained[:, None] - lost[..., None] * lost[:, None]
    )
