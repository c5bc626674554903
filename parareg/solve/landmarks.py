"""The landmark penalty of a stage. Collective."""

from math import pi

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.linear.aligned import Aligned
from parareg.model.landmarks import LandmarkPenalty
from parareg.prepare.domain import Domain
from parareg.prepare.region import Region
from parareg.settings.metrics import METRICS
from parareg.settings.options import Settings
from parareg.settings.tuning.stages import LANDMARK_WEIGHT
from parareg.solve.composition import Composition


def landmark_penalty(
    aligned: Aligned, settings: Settings, domain: Domain, region: Region, composition: Composition
) -> LandmarkPenalty | None:
    """The penalty on a velocity that follows a composition, or None if no landmarks guide the map.

    Each landmark asks for the velocity that would close the gap which the composition has left, at
    the middle of its remaining path.
    """
    landmarks, grid = aligned.landmarks, region.grid
    if landmarks is None or not settings.points_weight:
        return None
    to_cells = inv(domain.geometry(region.padded.shape).matrix)
    places = transform(to_cells, landmarks.fixed)
    targets = transform(to_cells @ inv(aligned.linear), landmarks.moving)
    if composition.is_symmetric:
        targets, places = composition.halfway(targets, places)
        gaps = targets - places
    else:
        gaps = targets - composition.chains[0](places.copy())
    places += gaps / 2 - np.c_[list(region.start)]
    weight = LANDMARK_WEIGHT * settings.points_weight * METRICS[settings.metric].scale
    weight *= (2 * pi) ** grid.ndim / places.shape[1]
    return LandmarkPenalty(grid, places, -gaps * np.c_[list(grid.spacing)], weight)
