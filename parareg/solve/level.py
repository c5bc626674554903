"""The optimal control problem on one pyramid level (Mang and Biros, 2016).

A stage minimises, over a velocity v that is constant in time,

    J(v) = Σₖ aₖ Dₖ(mₖ(1), fₖ) + βv/2 |V + v|²_Hˢ + βw/2 ‖∇·(V + v)‖²_H¹ + penalties,

where ∂ₜmₖ + v·∇mₖ = 0 transports the moving image of each pair k, from where the earlier stages
have left it. Dₖ is the pair's distance to its fixed image fₖ, and aₖ is its share. V is the sum of
the earlier stages' velocities, which is zero under the stationary rule.

A symmetric solve transports fₖ too, and compares mₖ(½) with fₖ(−½) (Avants et al., 2008).
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod, sqrt

import numpy as np

from parareg.model import penalties
from parareg.model.distances import LocalCorrelation, SquaredDifferences
from parareg.model.objective import Objective
from parareg.model.penalties import Penalty, Term
from parareg.model.preconditioner import EdgeTensor
from parareg.model.sobolev import Sobolev
from parareg.model.tape import Storage
from parareg.model.track import Channel
from parareg.prepare.region import Region
from parareg.prepare.sampling import SampledPair
from parareg.settings.metrics import METRICS, Parameters
from parareg.settings.options import Settings
from parareg.settings.presets import SOBOLEV_ORDERS, tightness
from parareg.settings.tuning import solver as tuning
from parareg.settings.tuning import stages
from parareg.solve.stage import Stage
from parareg.solve.state import Progress, Unknowns
from parareg.spectral.band import Band
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array

_ROUND_OFF = 2e-6  # of intensities from 0 to 1, in single precision


def joint_weight(fixed: Array | None, moving: Array | None, *, symmetric: bool) -> Array | None:
    """Where both images count, from their resampled weights on one grid."""
    leaks = [tuning.LEAK, tuning.MOVING_LEAK]
    if symmetric:  # Each image moves half as far.
        leaks = [sum(leaks) / 2] * 2
    weight = None if fixed is None else _above(fixed, leaks[0])
    if moving is None:
        return weight
    return _above(moving, leaks[1]) * (1 if weight is None else weight)


def texture_of(distance: LocalCorrelation, channel: Channel) -> Array:
    """Where the fixed image has something to match, from 0 to 1; or the mean, if both move."""
    if channel.fixed is None:
        return distance.texture()
    return np.asarray((distance.texture() + distance.texture(channel.moving)) / 2)


def band_of(grid: Grid, settings: Settings) -> Band | None:
    """The modes that L-BFGS remembers in a short stage, if not all."""
    smooth = settings.regularizer in stages.BANDED and not settings.constants.as_given
    return Band(grid, stages.BAND) if smooth else None


def is_near_barrier(grid: Grid, strain: Array, stage: Stage) -> bool:
    """Whether a stage could take a map of this strain to the barrier. If not, that is left out."""
    largest = grid.extent(np.einsum("i...,i...->...", strain, strain))[1] ** 0.5
    return bool(largest >= stage.strain_limit - stages.BARRIER_REACH)


def _above(weight: Array, leak: float) -> Array:
    return np.asarray(np.clip((weight - leak) / (1 - leak), 0, 1))


class Level:
    """The images of one level on its region of interest, and the terms of J. All is collective.

    `pairs` lie on the padded grid, and the first is the main one. `weights` say where each counts
    on the region. The cells are `coarseness` times as long as those for which βv is meant. Any
    `direction` is the only one that velocities may take.
    """

    def __init__(
        self,
        region: Region,
        pairs: Sequence[SampledPair],
        weights: Sequence[Array | None],
        settings: Settings,
        coarseness: float,
        storage: Storage,
        direction: Array | None,
    ) -> None:
        self.region, self.grid, self.pairs, self.storage = region, region.grid, pairs, storage
        self._settings, self._weights, preset = settings, weights, settings.constants
        self.coarseness, self._direction = coarseness, direction
        # Resisting a wave of so many cells equally keeps a coarse level from overfitting.
        self._coarsening = (
            1 if preset.as_given else preset.coarsening_factor(settings.regularizer, coarseness)
        )
        # A window matches only what it holds of both images, and a coarse level has further to go.
        # But a wide one would hold together what a viscosity model is to let slide.
        widens = settings.regularizer in SOBOLEV_ORDERS and not preset.as_given
        self._widening = coarseness**tuning.WINDOW_GROWTH if widens else 1
        self._fixed = [self.smoothed(region.crop(p.fixed, p.backgrounds[0])) for p in pairs]
        self.channels = [  # these compare the moving images as the linear stage has left them
            self.channel(
                index, self.smoothed(region.crop(pair.moving, pair.backgrounds[1])), weights[index]
            )
            for index, pair in enumerate(pairs)
        ]

    def channel(
        self, index: int, moving: Array, weight: Array | None, fixed: Array | None = None
    ) -> Channel:
        """That of the pair at `index`, under any weight. The fixed image is by default unmoved."""
        settings, pair, cells = self._settings, self.pairs[index], prod(self.grid.shape)
        preset, fixed = settings.constants, self._fixed[index] if fixed is None else fixed
        window = self.per_axis(settings.window * self._widening)
        parameters = Parameters(window, preset.variance_floor, preset.bins(cells))
        distance = METRICS[pair.metric].distance(self.grid, fixed, weight, parameters)
        return Channel(moving, distance, pair.share, fixed if settings.symmetric else None)

    def smoothed(self, image: Array) -> Array:
        """An image under the blur of `--smoothing`."""
        return self.grid.lines.smooth(image, self.per_axis(self._settings.smoothing))

    def objective(self, progress: Progress, terms: dict[str, Term]) -> Objective:
        """J for the current stage, with these penalties and with no stages before it."""
        settings = self._settings
        return Objective(
            self.grid,
            self.channels,
            self.sobolev(progress.stage),
            self.storage,
            terms,
            progress.stepping,
            progress.work,
            exact_hessian=settings.optimizer == "newton",
            edge_model=tuning.EDGES if settings.preconditioner == "image" else None,
        )

    def fix_edges(self, objective: Objective) -> None:
        """Find the preconditioner's edges once, since a short stage moves its images little."""
        if not objective.edge_model:
            return
        is_quadratic = self._settings.regularizer in SOBOLEV_ORDERS
        edges = EdgeTensor(self.grid, stages.EDGES if is_quadratic else objective.edge_model)
        for channel in objective.channels:
            for image, time, match in channel.at_rest():
                diagonal = abs(time) * channel.weight * match.diagonal()
                edges.add(list(self.grid.gradient(image)), diagonal)
        edges.finish()
        objective.edges = edges

    def beta_v(self, stage: Stage) -> float:
        """A stage's βv on this level."""
        return stage.beta_v * stage.stiffness * self._coarsening

    def sobolev(self, stage: Stage, grid: Grid | None = None) -> Sobolev:
        """A stage's quadratic regulariser, on the region's grid or on another."""
        settings = self._settings
        order, beta_v = SOBOLEV_ORDERS.get(settings.regularizer), self.beta_v(stage)
        if order is None and (cells := settings.constants.layer_cells):
            order, beta_v = 2, beta_v * (cells * min(self.grid.spacing)) ** 2
        beta_w = settings.beta_w * stage.stiffness
        return Sobolev(
            grid or self.grid,
            order,
            beta_v,
            beta_w,
            incompressible=settings.incompressible,
            direction=self._direction,
        )

    def penalties(self, stage: Stage, unknowns: Unknowns) -> dict[str, Penalty]:
        """Those of the penalties `viscosity`, `barrier`, `local` and `bounds` that a stage has."""
        settings, ndim, beta_v = self._settings, self.grid.ndim, self.beta_v(stage)
        scale, chosen = METRICS[settings.metric].scale, {}
        if settings.regularizer == "shear":
            chosen["viscosity"] = penalties.shear(ndim, beta_v, settings.nu, settings.epsilon)
        if settings.regularizer == "tv":
            chosen["viscosity"] = penalties.total_variation(ndim, beta_v, settings.epsilon)
        if stage.strain_limit:
            weight = scale * tuning.BARRIER_WEIGHT
            chosen["barrier"] = penalties.strain_barrier(ndim, weight, stage.strain_limit)
        if unknowns.local_weight is not None:
            chosen["local"] = penalties.local_penalty(ndim, scale * unknowns.local_weight)
        if bounds := stage.divergence_bounds:
            weight = scale * tuning.BOUNDS_WEIGHT * tightness(settings.jacobian_bounds)
            shift = 0.0 if unknowns.multiplier is None else unknowns.multiplier
            chosen["bounds"] = penalties.divergence_bounds(
                ndim, weight * stage.firmness, *bounds, shift
            )
        return chosen

    def admissible(self, modes: Array) -> Array:
        """The part of a velocity that the model allows."""
        return self.sobolev(Stage(0, 1.0, 0.0)).admissible(modes)

    @cached_property
    def at_rest(self) -> tuple[float, float]:
        """J and the norm of its gradient with no deformation, which need no transport."""
        grid, value, force = self.grid, 0.0, self.grid.zeros(self.grid.ndim)
        for channel in self.channels:
            for image, time, match in channel.at_rest():
                value += abs(time) * channel.weight * match.value
                force += grid.gradient(image) * (time * channel.weight * match.derivative())
        gradient = self.admissible(grid.forward(force))
        return value, sqrt(grid.mode_inner(gradient, gradient))

    @cached_property
    def textured_volume(self) -> float:
        """The volume in which the main fixed image has something to match, if its metric tells.

        For the other metrics, the distance with no deformation stands in.
        """
        main = self.channels[0]
        if isinstance(main.distance, LocalCorrelation):
            return max(self.grid.integral(texture_of(main.distance, main)), 1e-9)
        return max(self.at_rest[0] or 1.0, 1e-9)

    @cached_property
    def identical(self) -> bool:
        """Whether the images agree to round-off, wherever they count."""
        sides = zip(self._fixed, self.channels, self._weights, strict=True)
        return all(
            self.grid.largest((fixed - channel.moving) * (1 if weight is None else weight))
            < _ROUND_OFF
            for fixed, channel, weight in sides
        )

    def residual(self, *images: Array) -> float:
        """The squared difference of the main pair's transported images, relative to the start."""
        return 0.0 if self.identical else self._squared(*images) / (self._first_squared or 1.0)

    def _squared(self, image: Array, fixed: Array | None = None) -> float:
        fixed = self._fixed[0] if fixed is None else fixed
        return SquaredDifferences(self.grid, fixed, self._weights[0])(image).value

    @cached_property
    def _first_squared(self) -> float:
        return self._squared(self.channels[0].moving)

    def per_axis(self, sigma: float) -> list[float]:
        """A round Gaussian's width along each axis, given that in the grid's smallest cells."""
        return [sigma * min(self.grid.spacing) / spacing for spacing in self.grid.spacing]
