"""Fitting and rating poses of one pair of miniatures. A pose takes fixed points to moving ones."""

from collections.abc import Iterator

import numpy as np
from numpy.linalg import inv

from parareg.linear.miniature import Miniature
from parareg.linear.motions import scale_of
from parareg.linear.tiles import Likeness, Tiles
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array


class Fits:
    """Whichever image is the smaller under a pose is cut into tiles. Nothing communicates."""

    def __init__(self, fixed: Miniature, moving: Miniature) -> None:
        self.images, self.ndim = (fixed, moving), fixed.ndim
        self._tiles: dict[tuple[int, int], Tiles] = {}

    def tiles(self, side: int, level: int) -> Tiles:
        """The fixed image (side 0) or the moving one, on a level of `tuning.POINTS`."""
        if (side, level) not in self._tiles:
            self._tiles[side, level] = Tiles(
                self.images[side], tuning.POINTS[self.ndim][level], tuning.TILES[self.ndim][level]
            )
        return self._tiles[side, level]

    def fitted(self, poses: Array, level: int, model: str, iterations: int) -> Array:
        """The best poses near these."""
        fitted = poses.copy()
        for side, which, directed in self._directed(poses):
            found = self.tiles(side, level).fit(self.images[1 - side], directed, model, iterations)
            fitted[which] = inv(found) if side else found
        return fitted

    def refined(self, pose: Array, model: str, first_level: int = 0) -> Array:
        """The best pose near this one, through ever finer levels."""
        poses = pose[None]
        for level in range(first_level, len(tuning.POINTS[self.ndim])):
            poses = self.fitted(poses, level, model, tuning.ITERATIONS)
        return np.asarray(poses[0])

    def likeness(self, poses: Array, level: int) -> Likeness:
        """Of the smaller image to the larger."""
        shares = np.zeros((3, len(poses)))
        for side, which, directed in self._directed(poses):
            shares[:, which] = self.tiles(side, level).likeness(self.images[1 - side], directed)
        return Likeness(*shares)

    def scores(self, poses: Array, level: int) -> Array:
        """The likeness, less a cost of distortion, enough of which makes any two images alike."""
        stretches = np.linalg.svd(poses[:, :-1, :-1], compute_uv=False)
        excess = np.maximum(np.abs(np.log(scale_of(poses))) - np.log(tuning.WRONG_UNITS), 0)
        distortion = np.log(stretches[:, 0] / stretches[:, -1]) + 2 * excess
        cost = 1 + tuning.DISTORTION_COST * distortion**2
        return np.asarray(self.likeness(poses, level).score / cost)

    def apart(self, poses: Array, pose: Array) -> Array:
        """How far apart `pose` and each of `poses` put the smaller image, in its radii."""
        side = int(self.moving_is_smaller(pose))
        tiles = self.tiles(side, 1)
        gaps = (poses @ inv(pose) if side else inv(pose) @ poses) - np.eye(self.ndim + 1)
        squares = ((gaps @ tiles.second_moments) * gaps).sum(axis=(-2, -1))
        return np.asarray(np.sqrt(np.abs(squares)) / (tiles.image.sides.max() / 2))

    def moving_is_smaller(self, poses: Array) -> Array:
        """Under which poses the moving image is clearly the smaller, and so may be a part."""
        fixed, moving = (image.volume for image in self.images)
        return np.asarray(moving < tuning.PART * fixed * np.abs(np.linalg.det(poses)))

    def _directed(self, poses: Array) -> Iterator[tuple[int, Array, Array]]:
        """The side to cut into tiles, which poses that suits, and those poses from that side."""
        backwards = self.moving_is_smaller(poses)
        for side, which in enumerate((~backwards, backwards)):
            if which.any():
                yield side, which, inv(poses[which]) if side else poses[which]
