"""One level of a staged flow: its grids, its images, and the problem of each stage on it."""

from dataclasses import replace

import numpy as np

from parareg.analysis import matrices
from parareg.analysis.chain import Chain
from parareg.model.objective import Objective, Past
from parareg.model.penalties import Penalty
from parareg.model.tape import Storage
from parareg.prepare.pyramid import Images
from parareg.prepare.tiers import Tier
from parareg.settings.options import Settings
from parareg.settings.tuning import solver as tuning
from parareg.solve.level import Level, joint_weight
from parareg.solve.state import Progress, Unknowns
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array
from parareg.spectral.sampler import Sampler


class StageMaker:
    """Sets up stages on `snug`, from `images` on `wide`. Every call is collective."""

    def __init__(
        self,
        tier: Tier,
        grids: tuple[Grid, Grid],
        images: Images,
        backgrounds: tuple[float, float],
        settings: Settings,
        coarseness: float,
    ) -> None:
        self.tier, self._background = tier, backgrounds[1]
        self.wide, self.snug = wide, snug = grids
        outside = (*backgrounds, 0.0, 0.0)
        fixed, moving, *weights = (
            None if each is None else tier.crop(each, wide, snug, beyond)
            for each, beyond in zip(images, outside, strict=True)
        )
        assert fixed is not None and moving is not None
        self._fixed_weight = weights[0]
        undeformed = Images(fixed, moving, None, None)
        self.level = Level(snug, undeformed, joint_weight(*weights), settings, coarseness)
        self._moving = Sampler.spline(wide, images.moving)
        self._moving_weight = None
        if images.moving_weight is not None:
            blurred = wide.lines.smooth(images.moving_weight, [tuning.WEIGHT_BLUR] * wide.ndim)
            self._moving_weight = Sampler.spline(wide, blurred)

    def objective(
        self, chain: Chain, total: Array, progress: Progress, unknowns: Unknowns, storage: Storage
    ) -> Objective:
        """The stage that follows `chain`, whose velocities add up to the modes `total`."""
        level, tier, wide, snug = self.level, self.tier, self.wide, self.snug
        stage = progress.stage
        first = level.objective(stage, unknowns, storage, progress.stepping, progress.work)
        if not chain.links:
            return first
        images = [self._moving, *filter(None, [self._moving_weight])]
        moving, *weight = chain.pull(images, snug.layout, tier.start)
        moving = level.smoothed(tier.tapered(moving, snug, self._background))
        distance = first.distance
        if weight:
            counts = joint_weight(self._fixed_weight, tier.tapered(weight[0], snug))
            distance = level.distance(counts)

        pull = level.sobolev(stage.beta_v * level.stiffening, wide)(total)
        energy = wide.mode_inner(total, pull) / 2
        if snug is not wide:
            pull = snug.forward(tier.crop(wide.backward(pull), wide, snug))
        penalties, velocity = list(first.penalties), wide.backward(total)
        for index, penalty in enumerate(penalties):
            if stage.divergence_bounds and index == len(penalties) - 1:
                spent = -np.log(np.maximum(matrices.determinant(chain.map_gradient()), 1e-2))[None]
            else:
                spent = penalty.rates.of(wide, velocity)
            penalties[index] = _offset(penalty, tier.crop(spent, wide, snug))
        past = Past(energy, first.sobolev.admissible(pull))
        return replace(first, moving=moving, distance=distance, penalties=penalties, past=past)


def _offset(penalty: Penalty, rates: Array) -> Penalty:
    return replace(penalty, offset=rates if penalty.offset is None else rates + penalty.offset)
