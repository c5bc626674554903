"""Mutual information, from a Parzen joint histogram summed over the ranks."""

import numpy as np

from parareg.errors import InputError
from parareg.model import _parzen
from parareg.model.distances import Match
from parareg.spectral.grid import Grid
from parareg.spectral.pointwise import flat
from parareg.spectral.ranks import Array

_RANGE = (-0.25, 1.25)  # transported intensities ring a little beyond [0, 1]


class MutualInformation:
    """The box's weighted volume times the fixed image's entropy given the warped one.

    That is minus the mutual information, up to a constant that makes it positive. Intensities
    from 0 to 1 span `bins` cubic B-splines. Collective.
    """

    def __init__(self, grid: Grid, fixed: Array, bins: int, weight: Array | None = None) -> None:
        self.grid, self.bins = grid, bins
        self.size = int((_RANGE[1] - _RANGE[0]) * bins) + 5
        self.weight = np.ones_like(fixed) if weight is None else weight
        self.fixed_places = self.places(fixed)

    def places(self, image: Array) -> Array:
        """Intensities as positions in the histogram, clear of its edges."""
        inside = np.clip(np.nan_to_num(image), *_RANGE)
        return flat((inside - _RANGE[0]) * self.bins + 1.25, self.weight.size)

    def __call__(self, image: Array) -> Match:
        """Evaluate at `image`."""
        return _InformationMatch(self, image)

    def both_ways(self, image: Array, fixed: Array) -> tuple[Match, Match]:
        """Evaluate between two images that both move.

        The fixed image's entropy is no constant then, so the most that it could be takes its place.
        Its windows become cubic too, so that the distance is the same if the images are swapped.
        """
        there, back = (
            _InformationMatch(
                MutualInformation(self.grid, other, self.bins, self.weight), own, cubic_rows=True
            )
            for own, other in ((image, fixed), (fixed, image))
        )
        counts = there.padded.sum(axis=1)
        there.value += float(counts @ np.log(counts / counts.mean())) * self.grid.cell_volume
        back.value = there.value
        return there, back


class _InformationMatch:
    def __init__(
        self, distance: MutualInformation, image: Array, *, cubic_rows: bool = False
    ) -> None:
        self._distance, self._places = distance, distance.places(image)
        self._cubic_rows = cubic_rows
        self._unclipped = (image > _RANGE[0]) & (image < _RANGE[1])
        grid = distance.grid
        joint = np.zeros((distance.size, distance.size))
        _parzen.scatter(
            joint, distance.fixed_places, self._places, distance.weight.ravel(), cubic_rows
        )
        self._joint = joint = grid.reduce(joint)
        # A small count in every bin keeps the logarithm's slope finite where bins are empty.
        self.padded = padded = joint + 1e-3
        self._surprise = np.log(padded.sum(axis=0) / padded)
        self.value = float(np.sum(padded * self._surprise)) * grid.cell_volume

    def derivative(self) -> Array:
        distance = self._distance
        slope = np.empty_like(distance.weight)
        _parzen.gather(
            self._surprise, distance.fixed_places, self._places, slope.ravel(), self._cubic_rows
        )
        slope *= distance.bins * distance.weight * self._unclipped
        return slope

    def curvature(self, change: Array, *, exact: bool = False) -> Array:
        raise InputError("mutual information has no Hessian; use --optimizer lbfgs")

    def diagonal(self) -> Array:
        """Fisher's information on an intensity, averaged over all but the fullest fixed bin.

        The fullest is as a rule the background, where there are no edges to hold.
        """
        slopes = np.diff(self._surprise, axis=1) * self._distance.bins
        counts = np.sqrt(self._joint[:, 1:] * self._joint[:, :-1])
        fullest = int(counts.sum(axis=1).argmax())
        counts[max(fullest - 1, 0) : fullest + 2] *= 1e-3
        return float(np.sum(counts * slopes**2) / counts.sum()) * self._distance.weight
