"""How well two images' edges agree under affine transforms. Nothing here communicates.

Where both images have a view, let S be the sum of the products of their features, and E and E′
the sums of their squares. Their correlation is ρ = S / √(E E′). The evidence for a transform is
z = ρ ⁴√(E E′), which is the correlation times the root of the number of edges that bear it out.
By chance z is the same for any overlap, so a transform gains nothing by hiding a part of either
image, and loses the evidence that the part would have given.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.linear import _orientations
from parareg.linear.downsampled import Downsampled, DownsampledPair
from parareg.linear.features import LANES, Features, reorienting, rotating
from parareg.linear.motions import polar, scale_of
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array

_MOST_FEATURES = 5


class Agreement(NamedTuple):
    """For each transform, ρ and z; and the slopes of ρ along the motions that were asked for."""

    correlation: Array
    evidence: Array
    slopes: Array


class Similarity:
    """Image pairs, of which the first is the main one, on the levels of `tuning.CELLS`.

    The sums run over the cells of the smaller image, the part, whether it is the fixed or the
    moving one. All transforms here take the part's world points to those of the whole. So to swap
    the two images changes nothing but `is_reversed`.
    """

    def __init__(self, pairs: Sequence[DownsampledPair]) -> None:
        sizes = [(each.volume, float(np.abs(each.values).sum())) for each in pairs[0][:2]]
        self.is_reversed = sizes[1] < sizes[0]
        self.pairs = [(b, a, w) if self.is_reversed else (a, b, w) for a, b, w in pairs]
        self.part, self.whole = self.pairs[0][:2]
        self.ndim, self.levels = self.part.ndim, len(tuning.CELLS[self.part.ndim])
        self._features: dict[tuple[Downsampled, float], Features] = {}
        self.centre, self.spread = self.features(self.part, self.cell(1)).moments()
        self.radius = float(np.sqrt(self.spread.trace() + self.cell(0) ** 2))
        # Motions are measured in this frame, so that a shift and a rotation are alike in size.
        self.frame = np.diag([*[self.radius] * self.ndim, 1.0])
        self.frame[:-1, -1] = self.centre
        self._listed: dict[Features, tuple[Array, Array]] = {}
        self._curvatures: dict[tuple[int, int], Array] = {}

    def directed(self, affines: Array) -> Array:
        """Transforms of fixed points as those of the part's, or the other way round."""
        return inv(affines) if self.is_reversed else affines

    def cell(self, level: int) -> float:
        """The side of a level's cells in the part, in millimetres."""
        return self._cells[level]

    def step(self, level: int) -> float:
        """The width of a peak of the evidence on a level, in radii of the part or in radians."""
        return tuning.PEAK_WIDTH * self.cell(level) / self.radius

    def features(self, image: Downsampled, cell: float) -> Features:
        """Those of one of the images, on cells of about this side."""
        if (image, cell) not in self._features:
            self._features[image, cell] = Features(image.coarsened(cell))
        return self._features[image, cell]

    def listed(self, part: Downsampled, cell: float) -> tuple[Array, Array]:
        """The places in `frame` and the numbers of a part's informative cells."""
        if (features := self.features(part, cell)) not in self._listed:
            self._listed[features] = features.listed(inv(self.frame))
        return self._listed[features]

    def agreement(self, affines: Array, level: int, basis: Array | None = None) -> Agreement:
        """Of a stack of transforms, with slopes along a `basis` of motions in `frame`."""
        count, motions = len(affines), 0 if basis is None else len(basis)
        totals, slopes = np.zeros((3, count)), np.zeros((2, count, motions))
        rotations = rotating(polar(affines)[0])
        features, used = rotations.shape[-1], slice(3 - self.ndim, None)
        for which, weight, points, target in self._terms(affines, self.cell(level)):
            placed = (inv(target.image.matrix) @ affines[which] @ self.frame)[:, :-1]
            placed[..., -1] += 1  # The grid has a border.
            sums = np.zeros((len(placed), _orientations.SUMS, LANES))
            arguments = for_kernel(placed, rotations[which])
            _orientations.correlate(*points, target.grid, *arguments, basis is not None, sums)
            sums = weight * sums[..., :features]
            totals[:, which] += sums[:, :3].sum(axis=-1).T
            if basis is not None:
                forces = sums[:, 3 + _MOST_FEATURES :].sum(axis=-1).reshape(-1, 2, 3, 4)
                by_motion = placed[:, None] @ basis
                slopes[:, which] += np.einsum("nsij,nkij->snk", forces[..., used, used], by_motion)
                cross = sums[:, 3 : 3 + features] @ rotations[which]
                slopes[0, which] += np.einsum("nba,kab->nk", cross, reorienting(basis))
        product, own, other = totals[0], totals[1] + 1e-9, totals[2] + 1e-9
        norm = np.sqrt(own * other)
        slope = (slopes[0] - (product / other)[:, None] * slopes[1]) / norm[:, None]
        return Agreement(product / norm, product / np.sqrt(norm), slope)

    def curvature(self, level: int, basis: Array) -> Array:
        """That of −log ρ along a basis of motions, if the whole were a copy of the part."""
        if (key := (level, len(basis))) not in self._curvatures:
            cell = self.cell(level)
            changes = (self.features(p, cell).changes(self.frame, basis) for p, *_ in self.pairs)
            self._curvatures[key] = np.average([c @ c.T for c in changes], 0, self._weights)
        return self._curvatures[key]

    def apart(self, affines: Array, affine: Array) -> Array:
        """The root mean square distance between where these and that put the part, in its radii."""
        gaps = (affines - affine)[..., :-1, :]
        shifts, parts = gaps[..., :-1] @ self.centre + gaps[..., -1], gaps[..., :-1]
        squares = (shifts**2).sum(axis=-1) + (parts @ self.spread * parts).sum(axis=(-2, -1))
        return np.asarray(np.sqrt(squares) / (self.radius * scale_of(affine)))

    @cached_property
    def _cells(self) -> list[float]:
        return [self.part.cell_for(side**self.ndim) for side in tuning.CELLS[self.ndim]]

    @cached_property
    def _weights(self) -> Array:
        weights = np.array([weight for *_, weight in self.pairs])
        return np.asarray(weights / weights.sum())

    def _terms(
        self, affines: Array, cell: float
    ) -> Iterator[tuple[Array, float, tuple[Array, Array], Features]]:
        """The transforms by their scale, with each whole as sharp as its part is at that scale."""
        steps = np.rint(2 * np.log2(scale_of(affines))).astype(int)
        for step in set(steps.tolist()):
            for (part, whole, _), weight in zip(self.pairs, self._weights, strict=True):
                target = self.features(whole, cell * 2 ** (step / 2))
                yield steps == step, weight, self.listed(part, cell), target


def for_kernel(placed: Array, rotations: Array) -> tuple[Array, Array]:
    """(n, d, d + 1) transforms and their features' rotations, as the inner loops take them."""
    used, features = slice(3 - placed.shape[1], None), rotations.shape[-1]
    affines = np.zeros((len(placed), 3, 4), "f")
    columns = np.zeros((len(placed), _MOST_FEATURES, LANES), "f")
    affines[:, used, used], columns[:, :features, :features] = placed, rotations.mT
    return affines, columns
