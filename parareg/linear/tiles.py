"""How alike two miniatures are under a pose, whatever their contrasts; and the best pose nearby.

One image is cut into tiles. Their likeness is the mean of each tile's squared correlation with the
other image. Poses come in stacks of homogeneous world matrices, and do not affect each other.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.linear import _tiles
from parareg.linear.miniature import Miniature
from parareg.linear.motions import exponential, generators, scale_of
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array


class Likeness(NamedTuple):
    """Per pose, shares of all the detail in the tiles."""

    agreeing: Array  # explained by the other image, bright for bright
    opposed: Array  # explained by it, dark for bright
    seen: Array  # within its view

    @property
    def score(self) -> Array:
        """From 0 to 1. What the other image does not show counts as unexplained."""
        return np.asarray(self.agreeing + self.opposed)


class Tiles:
    """A miniature at about `points` cells, in tiles of a `side`. The flat ones are left out."""

    def __init__(self, whole: Miniature, points: int, side: int) -> None:
        self.cell = whole.cell_for(points)
        self.image = image = whole.coarsened(self.cell)
        ndim, shape = image.ndim, np.array(image.values.shape)
        sides = np.minimum(shape, side)
        counts = np.ceil((shape - sides) / sides).astype(int) + 1
        corners = np.ix_(*map(_spread, shape - sides, counts))
        values, weight = (
            sliding_window_view(each, sides.tolist())[corners].reshape(-1, sides.prod())
            for each in (image.values, image.weight)
        )
        total = np.maximum(weight.sum(axis=1), 1e-6)
        values = values - ((values * weight).sum(axis=1) / total)[:, None]
        variance = (values**2 * weight).sum(axis=1) / total
        detail = (total / sides.prod() * variance / (variance + tuning.VARIANCE_FLOOR)) ** 2
        kept = detail >= tuning.FLAT_TILE * detail.max()
        self._detail = float(detail[kept].sum()) + 1e-12
        self._tiles = np.ascontiguousarray(np.stack([values, weight], -1)[kept], "f")

        to_frame, middle = inv(image.frame) @ image.matrix, (sides[:, None] - 1) / 2
        first = np.reshape(np.broadcast_arrays(*corners), (ndim, -1))[:, kept]
        self._centres = np.zeros((kept.sum(), 4), "f")
        self._centres[:, 3 - ndim : 3] = transform(to_frame, first + middle).T
        self._centres[:, 3] = 1
        self._offsets = np.zeros((sides.prod(), 3), "f")
        within = np.indices(sides).reshape(ndim, -1) - middle
        self._offsets[:, 3 - ndim :] = (to_frame[:-1, :-1] @ within).T

    @cached_property
    def second_moments(self) -> Array:
        """The mean of x xᵀ over the tiles' homogeneous world points."""
        used = slice(3 - self.image.ndim, None)
        centres, offsets = self._centres.astype(float), np.pad(self._offsets, [(0, 0), (0, 1)])
        moments = centres.T @ centres / len(centres) + offsets.T @ offsets / len(offsets)
        return np.asarray(self.image.frame @ moments[used, used] @ self.image.frame.T)

    def likeness(self, other: Miniature, poses: Array) -> Likeness:
        """Under poses that take the tiles' world points to `other`'s."""
        sums = np.empty((len(poses), 3))
        for which, target in self._targets(other, poses):
            sums[which] = self._correlate(target, self._to_indices(target, poses[which]))[0]
        return Likeness(*(sums / self._detail).T)

    def likeness_on_grid(self, other: Miniature) -> Likeness:
        """To an image on the tiles' own grid."""
        pose = self._to_indices(other, np.eye(other.ndim + 1)[None])
        return Likeness(*(self._correlate(other, pose)[0] / self._detail).T)

    def fit(self, other: Miniature, poses: Array, model: str, iterations: int) -> Array:
        """The best poses near these."""
        fitted = poses.copy()
        for which, target in self._targets(other, poses):
            start = self._to_indices(target, poses[which])
            motions = self._climb(target, start, model, iterations)
            fitted[which] = poses[which] @ self.image.frame @ motions @ inv(self.image.frame)
        return fitted

    def _targets(self, other: Miniature, poses: Array) -> list[tuple[Array, Miniature]]:
        """The poses by their scale, each group with `other` as sharp as the tiles are there."""
        steps = np.rint(3 * np.log2(scale_of(poses))).astype(int)
        return [
            (steps == step, other.coarsened(self.cell * 2 ** (step / 3)))
            for step in set(steps.tolist())
        ]

    def _to_indices(self, target: Miniature, poses: Array) -> Array:
        placed = (inv(target.matrix) @ poses @ self.image.frame)[:, :-1]
        placed[..., -1] += 1  # the border
        return np.asarray(placed)

    def _climb(self, target: Miniature, start: Array, model: str, iterations: int) -> Array:
        """Gauss-Newton steps, each lengthened by as much as the one before fell short."""
        basis = generators(target.ndim, model)
        count, size = len(start), len(basis)
        motions = np.tile(np.eye(target.ndim + 1), (count, 1, 1))
        travelled, steps, slopes = np.zeros((count, size)), np.zeros((count, size)), np.ones(count)
        boosts, active = np.full(count, tuning.FIRST_BOOST), np.arange(count)
        for iteration in range(iterations):
            placed = start[active] @ motions[active]
            _, gradient, curvature = self._correlate(target, placed, derivatives=True)
            changes = (placed[:, None] @ basis).reshape(len(active), size, -1)
            hessian = changes @ curvature @ changes.swapaxes(1, 2)
            spring = tuning.SPRING * hessian.trace(0, 1, 2)[:, None] / size + 1e-9
            pull = (changes @ gradient)[..., 0] - spring * travelled[active]
            if iteration:
                left = (pull * steps[active]).sum(axis=1) / slopes[active]
                boosts[active] = np.clip(boosts[active] / np.clip(1 - left, 0.5, 4), 0.1, 6)
            hessian += spring[..., None] * np.eye(size)
            step = np.linalg.solve(hessian, pull[..., None])[..., 0] * boosts[active, None]
            longest = np.abs(step).max(axis=1)
            step *= tuning.LONGEST_STEP / np.maximum(longest, tuning.LONGEST_STEP)[:, None]
            motions[active] = motions[active] @ exponential((step[..., None, None] * basis).sum(1))
            travelled[active] += step
            steps[active], slopes[active] = step, (pull * step).sum(axis=1)
            active = active[longest > tuning.SHORTEST_STEP]
            if not active.size:
                break
        return motions

    def _correlate(
        self, target: Miniature, placed: Array, *, derivatives: bool = False
    ) -> tuple[Array, Array, Array]:
        """The sums; and if asked, the score's derivatives by the entries of `placed`."""
        ndim, count = target.ndim, len(placed)
        used, entries, derived = slice(3 - ndim, None), ndim * (ndim + 1), count * derivatives
        poses, sums = np.zeros((count, 3, 4)), np.zeros((count, 3))
        poses[:, used, used] = placed
        gradient, curvature = np.zeros((derived, 3, 4)), np.zeros((derived, 3, 4, 3, 4))
        image = target.bordered[(None,) * (3 - ndim)]
        _tiles.correlate(
            self._centres, self._offsets, self._tiles, image, poses,
            tuning.VARIANCE_FLOOR, sums, gradient, curvature,
        )  # fmt: skip
        return (
            sums,
            gradient[:, used, used].reshape(derived, entries, 1),
            curvature[:, used, used, used, used].reshape(derived, entries, entries),
        )


def _spread(last: int, count: int) -> Array:
    """About `count` whole numbers from 0 to `last`, evenly, and the same from either end."""
    count += count % 2 * (last % 2)
    half = np.rint(np.linspace(0, last, count)[: (count + 1) // 2]).astype(int)
    return np.array(sorted({*half, *(last - half)}))
