"""The distance that a metric's name stands for, on a grid."""

from parareg.model.distances import Distance, LocalCorrelation, SquaredDifferences
from parareg.model.mutual_information import MutualInformation
from parareg.settings.tuning import solver as tuning
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


def in_cells(grid: Grid, sigma: float) -> list[float]:
    """A round Gaussian's width on each axis, given that in the grid's smallest cells."""
    return [sigma * min(grid.spacing) / spacing for spacing in grid.spacing]


def distance_for(
    metric: str,
    grid: Grid,
    fixed: Array,
    weight: Array | None,
    window: float,
    floor: float,
    bins: int = tuning.HISTOGRAM_BINS,
) -> Distance:
    """The named distance to `fixed`. `window` and `floor` are lncc's, `bins` mi's. Collective."""
    if metric == "ssd":
        return SquaredDifferences(grid, fixed, weight)
    if metric == "mi":
        return MutualInformation(grid, fixed, bins, weight)
    return LocalCorrelation(grid, fixed, in_cells(grid, window), floor, weight)
