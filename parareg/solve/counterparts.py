"""Places with no counterpart: where one image shows what the other lacks, or only noise.

Such a place correlates poorly however the earlier stages have warped it, and would pull the map
towards whatever fits by chance. So each stage weights it down, as iteratively reweighted least
squares does with an outlier. On a coarse level, a place may correlate poorly only because it has
yet to be aligned, so the weighting sets in as the cells shrink. That is graduated non-convexity
(Blake and Zisserman, 1987). Everything here is collective.
"""

import numpy as np

from parareg.model.distances import LocalCorrelation
from parareg.model.track import Channel
from parareg.settings.tuning import stages as tuning
from parareg.solve.level import Level, texture_of
from parareg.spectral.ranks import Array


def with_counterparts(level: Level, distance: LocalCorrelation, channel: Channel) -> Array:
    """The distance's weight, times a power of the correlation in a Gaussian neighbourhood.

    That factor has a mean of about 1 over the texture, so the regulariser's hold stays the same.
    """
    grid, smooth = distance.grid, distance.grid.lines.smooth
    sigmas, texture = level.per_axis(tuning.COUNTERPART_CELLS), texture_of(distance, channel)
    mismatch = smooth(distance.mismatch(channel.moving), sigmas)
    if distance.counts is not None:
        mismatch /= np.maximum(smooth(distance.counts, sigmas), 1e-2)
    power = tuning.COUNTERPART_POWER / level.coarseness ** tuning.GRADUATION[grid.ndim]
    factor = np.clip(1 - mismatch, 0, 1) ** power
    mean = (grid.inner(factor, texture) + 1e-9) / (grid.integral(texture) + 1e-9)
    return np.asarray(distance.weight * factor / mean, grid.dtype)
