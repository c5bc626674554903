"""The optimal control problem on one grid, as the options describe it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import sqrt

import numpy as np

from parareg.model import penalties
from parareg.model.distances import SquaredDifferences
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


def frozen_weight(grid: Grid, images: Images, modes: Array) -> Array | None:
    """The fixed weight times the moving one, carried along by a velocity. Collective."""
    weight = None if images.fixed_weight is None else _above(images.fixed_weight, tuning.LEAK)
    if images.moving_weight is None:
        return weight
    velocity = grid.backward(modes)
    steps = steps_for(transport_rate(grid, velocity), cfl=0.7)
    transport = Transport(grid, velocity, 1 / steps)
    carried = grid.lines.smooth(images.moving_weight, [0.7] * grid.ndim)
    for _ in range(steps):
        transport.advance([carried])
    return _above(carried, tuning.MOVING_LEAK) * (1 if weight is None else weight)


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
        blur = in_cells(grid, settings.smoothing)
        self.fixed, self.moving = (grid.lines.smooth(image, blur) for image in images[:2])
        self._distance = distance_for(
            settings.metric,
            grid,
            self.fixed,
            weight,
            settings.window,
            settings.constants.variance_floor,
        )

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
            self._sobolev(stage.beta_v),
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
        return self._sobolev(1.0).admissible(modes)

    def residual(self, image: Array) -> float:
        """The squared difference from the fixed image, relative to that at the start."""
        squared = SquaredDifferences(self.grid, self.fixed, self.weight)
        return 0.0 if self.identical else squared(image).value / squared(self.moving).value

    def _sobolev(self, beta_v: float) -> Sobolev:
        settings = self._settings
        order = SOBOLEV_ORDERS.get(settings.regularizer)
        return Sobolev(
            self.grid, order, beta_v, settings.beta_w, incompressible=settings.incompressible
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
