"""What drives a deformation: the pairs of images, and any landmarks. All collective."""

from dataclasses import dataclass
from math import pi

import numpy as np
from numpy.linalg import inv

from parareg.analysis.chain import Chain
from parareg.analysis.points import transform
from parareg.linear.aligned import Aligned
from parareg.model.anchors import Anchors
from parareg.prepare.domain import Domain
from parareg.prepare.pyramid import Images, images_on
from parareg.settings.options import Settings
from parareg.settings.tuning import solver as tuning
from parareg.settings.tuning.stages import LANDMARK_SPRING
from parareg.spectral.field import Shape
from parareg.spectral.grid import Grid


@dataclass(frozen=True)
class Drive:
    """One pair of images on a grid over the box. All shares add up to about 1."""

    images: Images
    backgrounds: tuple[float, float]
    metric: str
    share: float

    def restricted(self, source: Grid, target: Grid) -> "Drive":
        """The same on a grid that may be coarser."""
        images = self.images if source is target else self.images.restricted(source, target)
        return Drive(images, self.backgrounds, self.metric, self.share)


def drives_on(domain: Domain, aligned: Aligned, settings: Settings, grid: Grid) -> list[Drive]:
    """The main pair, then each further one that has a weight."""
    prepared = aligned.prepared
    pairs = [(prepared.fixed, prepared.moving, 1.0, settings.metric)]
    pairs += [(p.fixed, p.moving, p.weight, p.metric) for p in prepared.also if p.weight]
    total, sizes = sum(weight for _, _, weight, _ in pairs), settings.metric_sizes
    return [
        Drive(
            images_on(domain, fixed, moving, aligned.linear, grid),
            (fixed.background, moving.background),
            metric,
            weight / total * sizes[settings.metric] / sizes[metric],
        )
        for fixed, moving, weight, metric in pairs
    ]


@dataclass(frozen=True)
class Springs:
    """The landmarks' pull on a deformation."""

    aligned: Aligned
    domain: Domain
    settings: Settings

    def terms(self, chain: Chain, grid: Grid, start: Shape | None = None) -> list[Anchors]:
        """For a velocity that follows `chain`, on a part of its grid that begins at `start`."""
        landmarks, settings = self.aligned.landmarks, self.settings
        if landmarks is None or not settings.points_weight:
            return []
        to_cells = inv(self.domain.geometry(chain.grid.shape).matrix)
        places = transform(to_cells, landmarks.fixed)
        # Every rank has all landmarks, and the owners of a spline's blocks answer for each.
        gaps = transform(to_cells @ inv(self.aligned.linear), landmarks.moving) - chain(
            places.copy()
        )
        places += gaps / 2 - np.c_[list(start or (0,) * grid.ndim)]
        weight = LANDMARK_SPRING * settings.points_weight * tuning.METRIC_SCALE[settings.metric]
        weight *= (2 * pi) ** grid.ndim / places.shape[1]
        return [Anchors(grid, places, -gaps * np.c_[list(grid.spacing)], weight)]
