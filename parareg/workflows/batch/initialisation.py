"""Initialisations from an earlier map. Each has one stage at the most, so that none pile up."""

import numpy as np

from parareg.io.placed import Placed
from parareg.linear.downsampled import blurring
from parareg.results.result import Result
from parareg.settings.request import Request
from parareg.settings.tuning import batches as tuning
from parareg.settings.tuning.grids import FEWEST_CELLS
from parareg.solve.setup import Start
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array
from parareg.workflows.batch.solving import changed
from parareg.workflows.start import Initialisation


def initialised_from(mark: str, linear: Array, velocity: Placed | None = None) -> Initialisation:
    """An affine transform and perhaps a velocity. `mark` names their origin in the fingerprints."""
    return Initialisation(linear, {"start": mark}, Start((velocity,) if velocity else (), velocity))


def shortened(request: Request) -> Request:
    """The request for a solve that starts near its answer."""
    if request["flow"] != "staged" or request["preset"] == "paper":
        return request
    return changed(request, **{"max_iterations": tuning.WARM_ITERATIONS} | request.given)


def smooth_part(result: Result, blur: float) -> Placed:
    """The velocity to pass on. Collective.

    A staged flow cannot change the stage that it is given. A map's finest detail belongs to its
    pair's noise, and would add up from one start to the next until it folds.
    """
    velocity = result.placed("velocity")
    if result.summary["options"]["flow"] != "staged":
        return velocity
    field, grid = velocity
    shape = tuple(min(max(n // tuning.START_COARSENING, FEWEST_CELLS), n) for n in grid.shape)
    layout = Layout.balanced(field.layout.comm, shape)
    weights = [
        blurring(before, after, blur)[own]
        for before, after, own in zip(grid.shape, shape, layout.box, strict=True)
    ]
    needed = [np.flatnonzero(each.any(axis=0)) for each in weights]
    values = field.fetch(needed)
    for each, columns in zip(weights, needed, strict=True):
        values = np.tensordot(values, each[:, columns], (1, 1))
    coarse = grid.rescaled(shape, np.divide(grid.shape, shape))
    return Placed(Field(layout, np.ascontiguousarray(values)), coarse)
