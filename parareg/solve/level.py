"""The optimal control problem on one grid, as the options describe it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import sqrt

import numpy as np

from parareg.model import penalties
from parareg.model.distances import Distance, SquaredDifferences
from parareg.model.objective import Objective, Work
from parareg.model.penalties import Penalty
from parareg.model.sobolev import Sobolev
from parareg.model.stepping import Stepping
from parareg.model.tape import Storage
from parareg.model.transport import Transport, steps_for, transport_rate
from parareg.prepare.distance import distance_for, in_cells
from parareg.prepare.pyramid import Images
from parareg.settings.options import Settings
from parareg.settings.presets import SOBOLEV_ORDERS, stiffening, tightness
from parareg.settings.tuning import solver as tuning
from parareg.solve.schedule import Stage
from parareg.solve.state import Unknowns
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array, extent


def joint_weight(fixed: Array | None, moving: Array | None) -> Array | None:
    """Where both images count, from their resampled weights on one grid."""
    weight = None if fixed is None else _above(fixed, tuning.LEAK)
    if moving is None:
        return weight
    return _above(moving, tuning.MOVING_LEAK) * (1 if weight is None else weight)


def frozen_weight(grid: Grid, images: Images, modes: Array) -> Array | None:
    """The fixed weight times the moving one, carried along by a velocity. Collective."""
    if images.moving_weight is None:
        return joint_weight(images.fixed_weight, None)
    velocity = grid.backward(modes)
    steps = steps_for(transport_rate(grid, velocity), cfl=0.7)
    transport = Transport(grid, velocity, 1 / steps)
    carried = grid.lines.smooth(images.moving_weight, [tuning.WEIGHT_BLUR] * grid.ndim)
    for _ in range(steps):
        transport.advance([carried])
    return joint_weight(images.fixed_weight, carried)


def _above(weight: Array, leak: float) -> Array:
    return np.asarray(np.clip((weight - leak) / (1 - leak), 0, 1))


class Level:
    """The smoothed images on one grid, and their distance. Every call is collective.

    The grid's cells are `coarseness` times as long as the finest level's.
    """

    def __init__(
        self,
        grid: Grid,
        images: Images,
        weight: Array | None,
        settings: Settings,
        coarseness: float,
    ) -> None:
        self.grid, self.weight, self._settings = grid, weight, settings
        # Equal stiffness per cell keeps a coarse level from overfitting its few cells.
        as_given = settings.constants.as_given
        self.stiffening = 1.0 if as_given else stiffening(settings.regularizer, coarseness)
        self.fixed, self.moving = map(self.smoothed, images[:2])
        self._distance = self.distance(weight)

    def distance(self, weight: Array | None) -> Distance:
        """The distance to the fixed image, under any weight."""
        settings, floor = self._settings, self._settings.constants.variance_floor
        return distance_for(settings.metric, self.grid, self.fixed, weight, settings.window, floor)

    def smoothed(self, image: Array) -> Array:
        """An image under the level's blur."""
        return self.grid.lines.smooth(image, in_cells(self.grid, self._settings.smoothing))

    def objective(
        self,
        stage: Stage,
        unknowns: Unknowns,
        storage: Storage,
        stepping: Stepping,
        work: Work,
    ) -> Objective:
        """The objective of one stage. The bounds on volume change are its last penalty."""
        settings, stage = self._settings, replace(stage, beta_v=stage.beta_v * self.stiffening)
        return Objective(
            self.grid,
            self.moving,
            self._distance,
            self.sobolev(stage.beta_v),
            storage,
            self._penalties(stage, unknowns),
            stepping,
            work,
            exact_hessian=settings.optimizer == "newton",
            edge_model=tuning.EDGES if settings.preconditioner == "image" else None,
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
        return self.sobolev(1.0).admissible(modes)

    def residual(self, image: Array) -> float:
        """The squared difference from the fixed image, relative to that at the start."""
        return 0.0 if self.identical else self._squared(image) / self._first_squared

    def _squared(self, image: Array) -> float:
        return SquaredDifferences(self.grid, self.fixed, self.weight)(image).value

    @cached_property
    def _first_squared(self) -> float:
        return self._squared(self.moving)

    def sobolev(self, beta_v: float, grid: Grid | None = None) -> Sobolev:
        """The quadratic regulariser, on this grid or another."""
        settings = self._settings
        order = SOBOLEV_ORDERS.get(settings.regularizer)
        return Sobolev(
            grid or self.grid,
            order,
            beta_v,
            settings.beta_w,
            incompressible=settings.incompressible,
        )

    def _penalties(self, stage: Stage, unknowns: Unknowns) -> Sequence[Penalty]:
        settings, ndim = self._settings, self.grid.ndim
        scale, chosen = tuning.METRIC_SCALE[settings.metric], []
        if settings.regularizer == "shear":
            chosen.append(penalties.shear(ndim, stage.beta_v, settings.nu, settings.epsilon))
        if settings.regularizer == "tv":
            chosen.append(penalties.total_variation(ndim, stage.beta_v, settings.epsilon))
        if stage.strain_limit:
            weight = scale * tuning.STRAIN_WALL_WEIGHT
            chosen.append(penalties.strain_wall(ndim, weight, stage.strain_limit))
        if unknowns.stiffness is not None:
            chosen.append(penalties.local_stiffness(ndim, scale * unknowns.stiffness))
        if stage.divergence_bounds:
            weight = (
                scale * tuning.BOUNDS_WEIGHT * tightness(settings.jacobian_bounds) * stage.firmness
            )
            shift = 0.0 if unknowns.multiplier is None else unknowns.multiplier
            chosen.append(
                penalties.divergence_bounds(ndim, weight, *stage.divergence_bounds, shift)
            )
        return chosen
