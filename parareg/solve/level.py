"""The optimal control problem on one grid, as the options describe it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import sqrt

import numpy as np

from parareg.model import penalties
from parareg.model.distances import Distance, LocalCorrelation, SquaredDifferences
from parareg.model.mutual_information import MutualInformation
from parareg.model.objective import Objective, Work
from parareg.model.penalties import Penalty
from parareg.model.sobolev import Sobolev
from parareg.model.stepping import Stepping
from parareg.model.tape import Storage
from parareg.model.transport import Transport, steps_for, transport_rate
from parareg.settings.options import Options
from parareg.settings.presets import (
    METRIC_SCALE,
    SOBOLEV_ORDERS,
    TUNING,
    preset_for,
    stiffening,
    tightness,
)
from parareg.prepare.pyramid import Images
from parareg.solve.schedule import Stage
from parareg.solve.state import Unknowns
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array, extent

_HISTOGRAM_BINS = 24
# Resampled weights ring, and a few percent of a lesion's pull would still move it. The moving
# weight gives up more of its rim, since the image goes on moving under it.
_LEAK, _MOVING_LEAK = 0.3, 0.7
_STRAIN_WALL_WEIGHT = 3.0
_BOUNDS_WEIGHT = 10.0


def in_cells(grid: Grid, sigma: float) -> list[float]:
    """A round Gaussian's width on each axis, given that in the grid's smallest cells."""
    return [sigma * min(grid.spacing) / spacing for spacing in grid.spacing]


def distance_for(
    metric: str, grid: Grid, fixed: Array, weight: Array | None, window: float
) -> Distance:
    """The named distance to `fixed`. Collective."""
    if metric == "ssd":
        return SquaredDifferences(grid, fixed, weight)
    if metric == "mi":
        return MutualInformation(grid, fixed, _HISTOGRAM_BINS, weight)
    floor = TUNING[grid.ndim].variance_floor
    return LocalCorrelation(grid, fixed, in_cells(grid, window), floor, weight)


def frozen_weight(grid: Grid, images: Images, modes: Array) -> Array | None:
    """The fixed weight times the moving one, carried along by a velocity. Collective."""
    weight = None if images.fixed_weight is None else _above(images.fixed_weight, _LEAK)
    if images.moving_weight is None:
        return weight
    velocity = grid.backward(modes)
    steps = steps_for(transport_rate(grid, velocity), cfl=0.7)
    transport = Transport(grid, velocity, 1 / steps)
    carried = grid.lines.smooth(images.moving_weight, [0.7] * grid.ndim)
    for _ in range(steps):
        transport.advance([carried])
    return _above(carried, _MOVING_LEAK) * (1 if weight is None else weight)


def _above(weight: Array, leak: float) -> Array:
    return np.asarray(np.clip((weight - leak) / (1 - leak), 0, 1))


class Level:
    """The smoothed images on one grid, and their distance. Every call is collective.

    The grid's cells are `coarseness` times as long as the finest level's.
    """

    def __init__(
        self, grid: Grid, images: Images, weight: Array | None, options: Options, coarseness: float
    ) -> None:
        self.grid, self.weight, self._options = grid, weight, options
        # Equal stiffness per cell keeps a coarse level from overfitting its few cells.
        as_given = preset_for(options.preset, grid.ndim).as_given
        self.stiffening = 1.0 if as_given else stiffening(options.regularizer, coarseness)
        blur = in_cells(grid, options.smoothing)
        self.fixed, self.moving = (grid.lines.smooth(image, blur) for image in images[:2])
        self._distance = distance_for(options.metric, grid, self.fixed, weight, options.window)

    def objective(
        self,
        stage: Stage,
        unknowns: Unknowns,
        storage: Storage,
        stepping: Stepping,
        work: Work,
    ) -> Objective:
        """The objective of one stage. The bounds on volume change are its last penalty."""
        options, stage = self._options, replace(stage, beta_v=stage.beta_v * self.stiffening)
        return Objective(
            self.grid,
            self.moving,
            self._distance,
            self._sobolev(stage.beta_v),
            storage,
            self._penalties(stage, unknowns),
            stepping,
            work,
            exact_hessian=options.optimizer == "newton",
            image_aware=options.preconditioner == "image",
        )

    @cached_property
    def at_rest(self) -> tuple[float, float]:
        """The objective and the gradient's norm at zero velocity, which need no transport."""
        grid, match = self.grid, self._distance(self.moving)
        force = grid.forward(grid.gradient(self.moving) * match.derivative())
        gradient = self.admissible(force)
        return match.value, sqrt(grid.mode_inner(gradient, gradient))

    @cached_property
    def identical(self) -> bool:
        """Whether the images agree to round-off, wherever they count."""
        difference = np.abs(self.fixed - self.moving) * (1 if self.weight is None else self.weight)
        return extent(self.grid.comm, difference)[1] < 2e-6

    def admissible(self, modes: Array) -> Array:
        """The part of a velocity that the model allows."""
        return self._sobolev(1.0).admissible(modes)

    def residual(self, image: Array) -> float:
        """The squared difference from the fixed image, relative to that at the start."""
        squared = SquaredDifferences(self.grid, self.fixed, self.weight)
        return 0.0 if self.identical else squared(image).value / squared(self.moving).value

    def _sobolev(self, beta_v: float) -> Sobolev:
        options = self._options
        order = SOBOLEV_ORDERS.get(options.regularizer)
        return Sobolev(
            self.grid, order, beta_v, options.beta_w, incompressible=options.incompressible
        )

    def _penalties(self, stage: Stage, unknowns: Unknowns) -> Sequence[Penalty]:
        options, ndim = self._options, self.grid.ndim
        scale, chosen = METRIC_SCALE[options.metric], []
        if options.regularizer == "shear":
            chosen.append(penalties.shear(ndim, stage.beta_v, options.nu, options.epsilon))
        if options.regularizer == "tv":
            chosen.append(penalties.total_variation(ndim, stage.beta_v, options.epsilon))
        if stage.strain_limit:
            weight = scale * _STRAIN_WALL_WEIGHT
            chosen.append(penalties.strain_wall(ndim, weight, stage.strain_limit))
        if unknowns.stiffness is not None:
            chosen.append(penalties.local_stiffness(ndim, scale * unknowns.stiffness))
        if stage.divergence_bounds:
            weight = scale * _BOUNDS_WEIGHT * tightness(options.jacobian_bounds) * stage.firmness
            shift = 0.0 if unknowns.multiplier is None else unknowns.multiplier
            chosen.append(
                penalties.divergence_bounds(ndim, weight, *stage.divergence_bounds, shift)
            )
        return chosen
