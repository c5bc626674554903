"""Labels between their voxels, with smooth borders and no new values."""

from itertools import combinations, product
from typing import Literal, TypeAlias

import numpy as np

from parareg.spectral.field import Field
from parareg.spectral.ranks import Array
from parareg.spectral.sampler import Interpolation, Sampler

Resampling: TypeAlias = Interpolation | Literal["smooth"]


class LabelSampler:
    """The label whose own mask is greatest under linear interpolation. Collective.

    Only the labels at a cell's corners can win, so the cost does not grow with their number.
    """

    def __init__(self, labels: Field) -> None:
        self._nearest = Sampler(labels, "nearest")
        self.dtype = self._nearest.dtype

    def __call__(self, points: Array) -> Array:
        """The labels, (components..., ...), at this rank's own (d, ...) `points`."""
        listed = points.reshape(len(points), points[0].size)
        first, steps = np.floor(listed), list(product((0, 1), repeat=len(points)))
        corners = np.stack([self._nearest(first + np.c_[list(step)]) for step in steps])
        chosen, is_mixed = corners[0], (corners != corners[0]).any(axis=0)
        fractions = (listed - first)[:, np.nonzero(is_mixed)[-1]]
        weights = np.stack(
            [np.where(np.c_[list(step)], fractions, 1 - fractions).prod(axis=0) for step in steps]
        )
        rivals, votes = corners[:, is_mixed], weights.copy()
        for one, other in combinations(range(len(steps)), 2):
            agree = rivals[one] == rivals[other]
            votes[one] += agree * weights[other]
            votes[other] += agree * weights[one]
        chosen[is_mixed] = np.take_along_axis(rivals, votes.argmax(axis=0)[None], 0)[0]
        return np.asarray(chosen.reshape(*chosen.shape[:-1], *points.shape[1:]))


def sampler_for(image: Field, kind: Resampling) -> Sampler | LabelSampler:
    """The sampler of any kind of resampling. Collective."""
    return LabelSampler(image) if kind == "smooth" else Sampler(image, kind)
