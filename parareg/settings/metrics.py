"""The table of metrics. A new metric is one distance class in `model` and one row here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from parareg.model.distances import (
    Distance,
    LocalCorrelation,
    SquaredDifferences,
    UnsignedCorrelation,
)
from parareg.model.mutual_information import MutualInformation
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


class Parameters(NamedTuple):
    """What the options and the preset set of a distance. Each metric takes what it needs."""

    window: list[float]  # the width of a Gaussian window along each axis, in cells
    variance_floor: float
    bins: int


@dataclass(frozen=True)
class Metric:
    """A distance between two images, and what the rest of a run must know about it."""

    # Makes the distance from a grid, the fixed image, its weight if any, and the parameters.
    distance: Callable[[Grid, Array, Array | None, Parameters], Distance]
    scale: float = 1.0  # its size beside local correlation's, by which the penalties are scaled
    weights: tuple[float, float] | None = None  # factors on βv and βw, if not the preset's
    smoothing: float | None = None  # the blur of the images in cells, if not the preset's
    has_hessian: bool = True
    has_both_ways: bool = False  # its distance is a `SymmetricDistance`, as `--symmetric` needs
    has_window: bool = False
    is_normalised: bool = False  # its values mean the same on all images, so can set the stiffness
    is_multimodal: bool = False  # it matches any two contrasts, so a difference image says nothing


METRICS = {
    "ssd": Metric(
        lambda grid, fixed, weight, _: SquaredDifferences(grid, fixed, weight),
        scale=0.02,
        weights=(0.02, 0.02),
        has_both_ways=True,
    ),
    "lncc": Metric(
        lambda grid, fixed, weight, given: LocalCorrelation(
            grid, fixed, given.window, given.variance_floor, weight
        ),
        has_both_ways=True,
        has_window=True,
        is_normalised=True,
    ),
    "unsigned": Metric(
        lambda grid, fixed, weight, given: UnsignedCorrelation(
            grid, fixed, given.window, given.variance_floor, weight
        ),
        has_hessian=False,
        has_both_ways=True,
        has_window=True,
        is_normalised=True,
    ),
    # A histogram adapts to a wrong match, so it needs a stiff map. A sharp image rings when it
    # moves, which would blur the histogram, so the images are smoothed more.
    "mi": Metric(
        lambda grid, fixed, weight, given: MutualInformation(grid, fixed, given.bins, weight),
        weights=(40.0, 10.0),
        smoothing=0.7,
        has_hessian=False,
        has_both_ways=True,
        is_multimodal=True,
    ),
}

AUTO = "auto"  # is the first of the next two, unless the optimiser needs a Hessian
ANY_CONTRAST, SAME_CONTRAST = "unsigned", "lncc"
SAME_INTENSITIES = "ssd"  # the paper's metric, which also compares the indicators of labels
LABELS = "labels"  # what `--also` calls a pair of label images
_REVERSED_BY_CHANCE = 0.1  # One contrast has less than this share of its match in reversed patches.


def has_hessian(name: str) -> bool:
    """Whether a Newton optimiser can serve a value of `--metric`, or of a pair's metric."""
    return name not in METRICS or METRICS[name].has_hessian


def has_both_ways(name: str) -> bool:
    """Whether such a value can compare two images that both move."""
    return name not in METRICS or METRICS[name].has_both_ways


def is_multimodal(name: str) -> bool:
    """Whether such a value allows the two images to have any intensities."""
    return METRICS[name].is_multimodal if name in METRICS else name == LABELS


def shows_two_contrasts(summary: dict[str, Any]) -> bool:
    """Whether the difference of a run's main images would say nothing about its map."""
    is_reversed = summary.get("reversed_contrast", 0) > _REVERSED_BY_CHANCE
    return bool(is_reversed or is_multimodal(summary["options"]["metric"]))
