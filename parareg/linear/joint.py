"""Poses that are fitted to several pairs of images at once."""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import inv

from parareg.linear.fits import Fits
from parareg.linear.miniature import Miniature
from parareg.linear.motions import scale_of
from parareg.linear.tiles import Tiles
from parareg.prepare.reading import ImagePair
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array


def fits_of(pair: ImagePair) -> Fits:
    """A further pair on its own. Collective."""
    return Fits(Miniature.of(pair.fixed), Miniature.of(pair.moving))


class JointFits(Fits):
    """The likeness is the weighted mean of all pairs'. The main pair gives the starts and sizes."""

    def __init__(self, main: Fits, further: Sequence[ImagePair]) -> None:
        """Collective."""
        super().__init__(*main.images)
        self._further = [(fits_of(pair), pair.weight) for pair in further]

    def tiles(self, side: int, level: int) -> Tiles:
        """The main image's tiles, which bring the others' along."""
        if (side, level) not in self._tiles:
            others = [(f.tiles(side, level), f.images[1 - side], w) for f, w in self._further]
            self._tiles[side, level] = _JointTiles(self.images[side], level, others)
        return self._tiles[side, level]


class _JointTiles(Tiles):
    def __init__(
        self, whole: Miniature, level: int, others: list[tuple[Tiles, Miniature, float]]
    ) -> None:
        super().__init__(whole, tuning.POINTS[whole.ndim][level], tuning.TILES[whole.ndim][level])
        self._others = others

    def _correlate(
        self, target: Miniature, placed: Array, *, derivatives: bool = False
    ) -> tuple[Array, Array, Array]:
        sums, gradient, curvature = super()._correlate(target, placed, derivatives=derivatives)
        scale = float(scale_of(target.matrix) / scale_of(self.image.matrix))
        for tiles, whole, weight in self._others:
            other = whole.coarsened(tiles.cell * scale)
            # The same poses, from those tiles' frame to that image's bordered indices.
            before = inv(self.image.frame) @ tiles.image.frame
            after = inv(other.matrix) @ target.matrix
            turn = after[:-1, :-1]
            moved = turn @ placed @ before
            moved[..., -1] += after[:-1, -1] + 1 - turn.sum(axis=1)
            found = tiles._correlate(other, moved, derivatives=derivatives)
            chain, share = np.kron(turn, before.T), weight * self._detail / tiles._detail
            sums = sums + share * found[0]
            gradient = gradient + share * chain.T @ found[1]
            curvature = curvature + share * chain.T @ found[2] @ chain
        total = 1 + sum(weight for *_, weight in self._others)
        return sums / total, gradient / total, curvature / total
