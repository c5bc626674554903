"""Starts from an earlier map. They have one stage at the most, so that chains do not grow."""

import numpy as np

from parareg.io.placed import Placed
from parareg.linear.miniature import blurring
from parareg.settings.request import Request
from parareg.settings.tuning import batches as tuning
from parareg.settings.tuning.grids import FEWEST_CELLS
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array
from parareg.workflows.batch.solving import changed
from parareg.workflows.start import Guess


def linear_start(mark: str, linear: Array) -> Guess:
    """A start with no deformation. `mark` says where it is from."""
    return Guess(linear, None, {"start": mark})


def warm_start(
    request: Request, mark: str, linear: Array, velocity: Placed
) -> tuple[Request, Guess]:
    """A start from a velocity, and the request that skips the coarse levels. Collective.

    A staged flow cannot change the stage that it is given. The last map's finest detail belongs
    to that pair's noise, and would add up until it folds; so only the smooth part is passed on.
    """
    if request["flow"] == "staged":
        velocity = _coarsened(velocity)
    request = changed(request, levels=request["levels"] or tuning.WARM_LEVELS)
    return request, Guess(linear, velocity, {"start": mark}, (velocity,))


def _coarsened(velocity: Placed) -> Placed:
    field, grid = velocity
    shape = tuple(min(max(n // tuning.START_COARSENING, FEWEST_CELLS), n) for n in grid.shape)
    layout = Layout.balanced(field.layout.comm, shape)
    weights = [
        blurring(before, after, tuning.START_BLUR)[own]
        for before, after, own in zip(grid.shape, shape, layout.box, strict=True)
    ]
    needed = [np.flatnonzero(each.any(axis=0)) for each in weights]
    values = field.fetch(needed)
    for each, columns in zip(weights, needed, strict=True):
        values = np.tensordot(values, each[:, columns], (1, 1))
    coarse = grid.rescaled(shape, np.divide(grid.shape, shape))
    return Placed(Field(layout, np.ascontiguousarray(values)), coarse)
