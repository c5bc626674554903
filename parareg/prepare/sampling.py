"""The image pairs on a grid over the padded domain. Everything here is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parareg.errors import InputError
from parareg.prepare.domain import Domain
from parareg.prepare.reading import ImagePair
from parareg.prepare.scan import Scan
from parareg.settings.options import Settings
from parareg.settings.tuning import grids as tuning
from parareg.settings.tuning.intensities import FOREGROUND_CONTRAST
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array, total
from parareg.spectral.resample import resample


@dataclass(frozen=True)
class SampledPair:
    """An image pair as blocks of one grid. A weight is None where its image counts everywhere."""

    fixed: Array
    moving: Array
    fixed_weight: Array | None
    moving_weight: Array | None
    backgrounds: tuple[float, float]
    metric: str
    share: float  # the factor on its distance; those of all pairs add up to about 1

    def restricted(self, source: Grid, target: Grid) -> "SampledPair":
        """The same on a coarser grid."""

        def weight(values: Array | None) -> Array | None:
            return None if values is None else np.clip(resample(values, source, target), 0, 1)

        return replace(
            self,
            fixed=resample(self.fixed, source, target),
            moving=resample(self.moving, source, target),
            fixed_weight=weight(self.fixed_weight),
            moving_weight=weight(self.moving_weight),
        )

    def interior(self, grid: Grid, cells: float, *, symmetric: bool) -> "SampledPair":
        """The same, counting only where both foregrounds fill a Gaussian of so many cells."""
        sides = zip((self.fixed, self.moving), self.backgrounds, strict=True)
        fixed, moving = (np.abs(image - plain) / FOREGROUND_CONTRAST for image, plain in sides)
        both = np.clip(2 * np.minimum(fixed, moving) - 1, 0, 1)
        weight = np.clip(grid.lines.smooth(both, [cells] * grid.ndim), 0, 1) ** 16
        fixed, moving = (
            weight if own is None else weight * own
            for own in (self.fixed_weight, self.moving_weight)
        )
        return replace(
            self, fixed_weight=fixed, moving_weight=moving if symmetric else self.moving_weight
        )


def sample_pairs(
    pairs: Sequence[ImagePair], linear: Array, settings: Settings, domain: Domain, grid: Grid
) -> list[SampledPair]:
    """The pairs under a linear map. Equal weights make pairs pull equally, whatever the metric."""
    summed, main = sum(pair.weight for pair in pairs), settings.weight_factor(settings.metric)
    shares = (pair.weight / summed * main / settings.weight_factor(pair.metric) for pair in pairs)
    return [
        _sampled(pair, share, linear, domain, grid)
        for pair, share in zip(pairs, shares, strict=True)
    ]


def _sampled(
    pair: ImagePair, share: float, linear: Array, domain: Domain, target: Grid
) -> SampledPair:
    """The scans are sampled on the domain's own lattice, and then restricted spectrally."""
    fixed, moving = pair.fixed, pair.moving
    identity = np.eye(len(linear))
    with domain.grid(target.comm, domain.shape, target.dtype, tuned=False) as fine:

        def weight(side: str, scan: Scan, matrix: Array) -> Array | None:
            counts = domain.sample_weight(scan, matrix, fine)
            if counts is not None and total(fine.comm, counts) == 0:
                raise InputError(
                    f"the {side} mask does not cover any of the images' content; "
                    "check that it lies in the same space as its image"
                )
            return None if counts is None else np.clip(resample(counts, fine, target), 0, 1)

        sides = (fixed, identity), (moving, linear)
        hidden = _hidden(domain, sides, fine)

        def image(scan: Scan, matrix: Array) -> Array:
            values = domain.sample(scan, matrix, fine)
            if hidden is not None:
                values = _painted_over(values, hidden, scan.background, fine)
            return resample(values, fine, target)

        return SampledPair(
            image(fixed, identity),
            image(moving, linear),
            weight("fixed", fixed, identity),
            weight("moving", moving, linear),
            (fixed.background, moving.background),
            pair.metric,
            share,
        )


def _hidden(domain: Domain, sides: Sequence[tuple[Scan, Array]], grid: Grid) -> Array | None:
    """How far padding hides each cell from either scan; None if neither has any."""
    shares = []
    for scan, matrix in sides:
        if scan.hidden is not None:
            marks = Field(scan.hidden.layout, scan.hidden.values.astype(grid.dtype))
            shares.append(domain.sample(Scan(scan.geometry, marks, 0.0), matrix, grid))
    return np.max(shares, axis=0) if shares else None


def _painted_over(values: Array, hidden: Array, background: float, grid: Grid) -> Array:
    """An image with the shade of what is seen carried on over what is hidden.

    Both images get this. Weights alone would not do, since coarse levels blur whatever differs
    under the padding into what counts.
    """
    width = tuning.CONTINUATION * max(np.multiply(grid.spacing, grid.shape))
    sigmas, seen = [width / spacing for spacing in grid.spacing], 1 - hidden
    shade = grid.lines.smooth(values - background, sigmas, seen)
    shade /= grid.lines.smooth(seen, sigmas) + tuning.LEAST_SEEN
    return np.asarray(seen * values + hidden * (shade + background), grid.dtype)
