"""Repairs of a chain whose exported map folds, or misses its bounds. Collective.

One more stage would add detail to a map that has too much already. So a repair takes detail
away: it smooths the stages themselves around the voxels that fall short.
"""

from collections.abc import Sequence

import numpy as np

from parareg.settings.tuning import stages as tuning
from parareg.solve.chain_maps import StageVelocity
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array
from parareg.spectral.resample import resample


def relaxed(
    stages: Sequence[StageVelocity],
    marks: Array,
    grid: Grid,
    repairs: int,
    *,
    gently: bool,
    incompressible: bool,
) -> list[StageVelocity]:
    """The stages, smoothed where `marks` on `grid` are 1; more widely as `repairs` go on."""
    width = tuning.REPAIR_CELLS * tuning.REPAIR_GROWTH ** (repairs - 1)
    share = min(1, tuning.GENTLE_REPAIR * repairs) if gently else 1
    shapes = list(dict.fromkeys(stage.grid.shape for stage in reversed(stages)))
    mended, masks = [], {}
    for own, velocity in stages:
        if own.shape in shapes[: tuning.REPAIR_LEVELS + repairs - 1]:
            sigmas = [width] * own.ndim
            if own.shape not in masks:
                masks[own.shape] = share * _mask(marks, grid, own, sigmas)
            smooth = np.stack([own.lines.smooth(part, sigmas) for part in velocity])
            change = masks[own.shape] * (smooth - velocity)
            if gently or incompressible:  # the mask's own slope must not change volumes
                source = masks[own.shape] * own.divergence(smooth - velocity)
                change = _with_divergence(own, change, source)
            velocity = velocity + change
        mended.append(StageVelocity(own, velocity))
    return mended


def _mask(marks: Array, grid: Grid, own: Grid, sigmas: list[float]) -> Array:
    """Nearly 1 at each mark, however small, with an edge as soft as the smoothing."""
    spread = own.lines.smooth(resample(marks, grid, own), sigmas)
    reach = sigmas[0] * (own.cell_volume / grid.cell_volume) ** (1 / own.ndim)
    lone_mark = (1 + (reach / tuning.MARK_SIGMA) ** 2) ** (-own.ndim / 2)
    return np.asarray(np.tanh(np.maximum(spread, 0) * (tuning.MASK_GAIN / lone_mark)))


def _with_divergence(grid: Grid, vector: Array, divergence: Array) -> Array:
    """The nearest vector field that has this divergence, less its mean."""
    k = grid.wavevector
    along = -1j * k / np.maximum(np.sum(k * k, axis=0), 1e-20) * grid.forward(divergence)
    return grid.backward(grid.project(grid.forward(vector)) + along)
