"""The best rigid or affine transforms near some given ones. Nothing here communicates."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.linalg import inv

from parareg.linear import prior
from parareg.linear.intensities import Intensities
from parareg.linear.motions import generators
from parareg.linear.similarity import Agreement, Similarity
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array

_MOST_ITERATIONS = 25
_PULL_TO_START = 3e-3  # of the images' mean curvature
_LEAST_CURVATURE = 1e-6
_LEAST_CORRELATION = 0.02  # The logarithm of a smaller one would have no usable slope.
# Factors on an image's own curvature, which central differences underrate: unlike images have a
# wide peak, and equal ones a sharp peak.
_SHARPNESS = 0.6, 1.6


class Measure(Protocol):
    """An agreement from 0 to 1 on cells of some side, whose logarithm a fit maximises."""

    cell: float

    def slopes(self, affines: Array) -> tuple[Array, Array]:
        """For each transform, the agreement and its logarithm's slopes along the motions."""

    def curvatures(self) -> Array:
        """Estimates of that logarithm's negative Hessian, at the transforms last given."""


class _Edges:
    """The correlation ρ of the orientations on one level."""

    def __init__(self, similarity: Similarity, level: int, basis: Array) -> None:
        self._similarity, self._level, self._basis = similarity, level, basis
        self.cell, self._correlation = similarity.cell(level), np.empty(0)

    def slopes(self, affines: Array) -> tuple[Array, Array]:
        self._correlation, _, slopes = self._similarity.agreement(affines, self._level, self._basis)
        return self._correlation, slopes / np.maximum(self._correlation, _LEAST_CORRELATION)[
            :, None
        ]

    def curvatures(self) -> Array:
        sharpness = np.interp(self._correlation, (0.2, 1), _SHARPNESS)
        return np.multiply.outer(sharpness, self._similarity.curvature(self._level, self._basis))


def refined(similarity: Similarity, linear: Array, model: str, first_level: int = 0) -> Array:
    """The best transform near one that takes fixed points to moving ones, from coarse to fine.

    It ends on the finest edges. But a plane has few of those, and if the coarser ones hold more
    evidence, a deformation remains. The fit then ends on the intensities, which are steadier.
    """
    affines, last = similarity.directed(linear)[None], similarity.levels - 1
    for level in range(first_level, last):
        affines = fitted(similarity, affines, level, model)
    basis = generators(similarity.ndim, model)
    measure: Measure = _Edges(similarity, last, basis)
    found = [similarity.agreement(affines, level) for level in range(last + 1)]
    if similarity.ndim == 2 and not _is_best_when_finest(found[1:]):
        measure = Intensities(similarity, last - 1, affines[0], basis)
    evidence = float(np.linalg.norm([each.evidence for each in found]))
    best = _climbed(similarity, measure, affines, basis, tuning.TOLERANCE, evidence)
    return similarity.directed(best[0])


def fitted(similarity: Similarity, affines: Array, level: int, model: str) -> Array:
    """Each transform at its nearest peak of the edges' agreement, closely enough to rank it."""
    basis = generators(similarity.ndim, model)
    edges = _Edges(similarity, level, basis)
    return _climbed(similarity, edges, affines, basis, tuning.SEARCH_TOLERANCE)


def _is_best_when_finest(found: Sequence[Agreement]) -> bool:
    """Each level counts by (ρ z)². The coarsest has too few edges to settle a shape."""
    *coarser, finest = (max(each.correlation[0], 0) ** 2 * each.evidence[0] ** 2 for each in found)
    return bool(finest > sum(coarser))


def _climbed(
    similarity: Similarity,
    measure: Measure,
    affines: Array,
    basis: Array,
    tolerance: float,
    evidence: float = np.inf,
) -> Array:
    """Maximise a measure less the prior's cost of stretching, by BFGS, for each transform alone.

    The less `evidence` there is, the more a change of shape costs. A fit ends when a step promises
    less than `tolerance`.
    """
    frame, from_frame, unit = similarity.frame, inv(similarity.frame), np.eye(len(similarity.frame))
    affines, active = affines.copy(), np.arange(len(affines))
    travelled, steps, slopes = np.zeros((3, len(affines), len(basis)))
    for iteration in range(_MOST_ITERATIONS):
        if not active.size:
            break
        agreement, slope = measure.slopes(affines[active])
        # Where the images agree well, they alone decide the stretches.
        doubt = 2 * np.clip(1 - agreement, 0, 1)[:, None]
        if not iteration:
            hessians = measure.curvatures()
            # A weak pull to the start holds what the images leave open, such as a disc's rotation.
            pull = _PULL_TO_START * hessians.trace(0, 1, 2)[:, None] / len(basis) + _LEAST_CURVATURE
            hessians += pull[..., None] * np.eye(len(basis))
            hessians += doubt[..., None] * prior.stretch_curvature(basis, evidence)
        slope -= (
            doubt * prior.stretch_slopes(affines[active], basis, evidence)
            + (pull * travelled)[active]
        )
        if iteration:
            hessians[active] = _updated(hessians[active], steps[active], slopes[active] - slope)
        step = np.linalg.solve(hessians[active], slope[..., None])[..., 0]
        # The images change within a cell or so, and say nothing of what lies further off.
        cells = np.linalg.norm(step, axis=1) * similarity.radius / measure.cell
        step /= np.maximum(cells, 1)[:, None]
        # Cayley's transform keeps a rigid motion rigid, as the exponential does, at less cost.
        half = (step[..., None, None] * basis).sum(axis=1) / 2
        affines[active] @= frame @ np.linalg.solve(unit - half, unit + half) @ from_frame
        travelled[active] += step
        steps[active], slopes[active] = step, slope
        active = active[(slope * step).sum(axis=1) > tolerance]
    return affines


def _updated(hessians: Array, steps: Array, changes: Array) -> Array:
    """The BFGS update with Powell's damping, which stays positive with no line search."""
    expected = (hessians @ steps[..., None])[..., 0]
    assumed, found = ((each * steps).sum(axis=1, keepdims=True) for each in (expected, changes))
    share = 0.8 * assumed / np.maximum(assumed - found, 0.8 * assumed)
    changes = share * changes + (1 - share) * expected
    gained = changes / np.sqrt((changes * steps).sum(axis=1, keepdims=True))
    lost = expected / np.sqrt(assumed)
    updated = hessians + gained[..., None] * gained[:, None] - lost[..., None] * lost[:, None]
    # On a plateau each update divides the curvature by five, until round-off would turn its sign.
    return np.asarray(updated + _LEAST_CURVATURE * np.eye(steps.shape[1]))
