"""The optimal control problem on one grid, as the options describe it."""

from collections.abc import Sequence
from functools import cached_property
from math import prod, sqrt
from typing import NamedTuple

import numpy as np

from parareg.model import penalties
from parareg.model.distances import Distance, LocalCorrelation, SquaredDifferences
from parareg.model.objective import Objective
from parareg.model.penalties import Penalty
from parareg.model.sobolev import Sobolev
from parareg.model.tape import Storage
from parareg.model.track import Channel
from parareg.model.transport import Transport, steps_for, transport_rate
from parareg.prepare.distance import distance_for, in_cells
from parareg.prepare.pyramid import Images
from parareg.settings.options import Settings
from parareg.settings.presets import SOBOLEV_ORDERS, tightness
from parareg.settings.tuning import solver as tuning
from parareg.solve.schedule import Stage
from parareg.solve.state import Progress, Unknowns
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


class Comparison(NamedTuple):
    """One pair of images on a level's grid: where and how they are compared, and their share."""

    fixed: Array
    moving: Array
    weight: Array | None
    metric: str
    share: float = 1.0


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
    """The smoothed images on one grid, and their distances. Every call is collective.

    The first of the `pairs` is the main one. The grid's cells are `coarseness` times as long as
    those for which βv is meant.
    """

    def __init__(
        self, grid: Grid, pairs: Sequence[Comparison], settings: Settings, coarseness: float
    ) -> None:
        self.grid, self._settings = grid, settings
        # Equal stiffness per cell keeps a coarse level from overfitting its few cells.
        preset = settings.constants
        self.stiffening = (
            1 if preset.as_given else preset.stiffening(settings.regularizer, coarseness)
        )
        self.pairs = [
            pair._replace(fixed=self.smoothed(pair.fixed), moving=self.smoothed(pair.moving))
            for pair in pairs
        ]
        self.channels = [
            Channel(pair.moving, self.distance(pair, pair.weight), pair.share)
            for pair in self.pairs
        ]

    def distance(self, pair: Comparison, weight: Array | None) -> Distance:
        """The distance to a pair's fixed image, under any weight."""
        window, preset = self._settings.window, self._settings.constants
        floor, bins = preset.variance_floor, preset.bins(prod(self.grid.shape))
        return distance_for(pair.metric, self.grid, pair.fixed, weight, window, floor, bins)

    def smoothed(self, image: Array) -> Array:
        """An image under the level's blur."""
        return self.grid.lines.smooth(image, in_cells(self.grid, self._settings.smoothing))

    def objective(self, progress: Progress, unknowns: Unknowns, storage: Storage) -> Objective:
        """The objective of the current stage. The bounds on volume change are its last term."""
        settings, stage = self._settings, progress.stage
        return Objective(
            self.grid,
            self.channels,
            self.sobolev(stage),
            storage,
            list(self.penalties(stage, unknowns).values()),
            progress.stepping,
            progress.work,
            exact_hessian=settings.optimizer == "newton",
            edge_model=tuning.EDGES if settings.preconditioner == "image" else None,
        )

    @cached_property
    def at_rest(self) -> tuple[float, float]:
        """The objective and the gradient's norm at zero velocity, which need no transport."""
        grid, value, force = self.grid, 0.0, self.grid.zeros(self.grid.ndim)
        for moving, distance, share in self.channels:
            match = distance(moving)
            value += share * match.value
            force += grid.gradient(moving) * (share * match.derivative())
        gradient = self.admissible(grid.forward(force))
        return value, sqrt(grid.mode_inner(gradient, gradient))

    @cached_property
    def texture(self) -> float:
        """The main pair's volume with something to match; for other metrics, the first distance."""
        distance = self.channels[0].distance
        if not isinstance(distance, LocalCorrelation):
            return self.at_rest[0] or 1.0
        textured = distance.weight * (1 - distance.floor / distance.fixed_variance)
        return max(self.grid.integral(textured), 1e-9)

    @cached_property
    def identical(self) -> bool:
        """Whether the images agree to round-off, wherever they count."""
        return all(
            self.grid.largest((fixed - moving) * (1 if weight is None else weight)) < 2e-6
            for fixed, moving, weight, *_ in self.pairs
        )

    def admissible(self, modes: Array) -> Array:
        """The part of a velocity that the model allows."""
        return self.sobolev(Stage(0, 1.0, 0.0)).admissible(modes)

    def residual(self, image: Array) -> float:
        """The squared difference from the main fixed image, relative to that at the start."""
        return 0.0 if self.identical else self._squared(image) / (self._first_squared or 1.0)

    def beta_v(self, stage: Stage) -> float:
        """A stage's βv on this level."""
        return stage.beta_v * stage.stiffness * self.stiffening

    def sobolev(self, stage: Stage, grid: Grid | None = None) -> Sobolev:
        """A stage's quadratic regulariser, on this grid or another."""
        settings = self._settings
        stiffness = min(stage.stiffness, tuning.MOST_VOLUME_STIFFENING)
        order, beta_v = SOBOLEV_ORDERS.get(settings.regularizer), self.beta_v(stage)
        if order is None and (cells := settings.constants.layer_cells):
            order, beta_v = 2, beta_v * (cells * min(self.grid.spacing)) ** 2
        return Sobolev(
            grid or self.grid,
            order,
            beta_v,
            settings.beta_w * (stiffness if "beta_w" in settings.adaptive else 1),
            incompressible=settings.incompressible,
        )

    def penalties(self, stage: Stage, unknowns: Unknowns) -> dict[str, Penalty]:
        """Those of `law`, `wall`, `drag` and `bounds` that a stage has."""
        settings, ndim, beta_v = self._settings, self.grid.ndim, self.beta_v(stage)
        scale, chosen = tuning.METRIC_SCALE[settings.metric], {}
        if settings.regularizer == "shear":
            chosen["law"] = penalties.shear(ndim, beta_v, settings.nu, settings.epsilon)
        if settings.regularizer == "tv":
            chosen["law"] = penalties.total_variation(ndim, beta_v, settings.epsilon)
        if stage.strain_limit:
            weight = scale * tuning.STRAIN_WALL_WEIGHT
            chosen["wall"] = penalties.strain_wall(ndim, weight, stage.strain_limit)
        if unknowns.stiffness is not None:
            chosen["drag"] = penalties.local_stiffness(ndim, scale * unknowns.stiffness)
        if bounds := stage.divergence_bounds:
            weight = scale * tuning.BOUNDS_WEIGHT * tightness(settings.jacobian_bounds)
            shift = 0.0 if unknowns.multiplier is None else unknowns.multiplier
            chosen["bounds"] = penalties.divergence_bounds(
                ndim, weight * stage.firmness, *bounds, shift
            )
        return chosen

    def _squared(self, image: Array) -> float:
        fixed, _, weight, *_ = self.pairs[0]
        return SquaredDifferences(self.grid, fixed, weight)(image).value

    @cached_property
    def _first_squared(self) -> float:
        return self._squared(self.pairs[0].moving)
