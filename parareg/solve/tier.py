"""One level of a staged flow: its grids, its images, and the problem of each stage on it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parareg.analysis import matrices
from parareg.analysis.chain import Chain
from parareg.analysis.strain import logarithmic_strain
from parareg.model.objective import Objective, Past
from parareg.model.penalties import Penalty
from parareg.model.preconditioner import EdgeTensor
from parareg.model.tape import Storage
from parareg.model.track import Channel
from parareg.prepare.tiers import Tier
from parareg.settings.options import Settings
from parareg.settings.presets import SOBOLEV_ORDERS
from parareg.settings.tuning import stages as tuning
from parareg.settings.tuning.solver import EDGES
from parareg.solve.guides import Drive, Springs
from parareg.solve.level import Comparison, Level, joint_weight
from parareg.solve.schedule import Stage
from parareg.solve.state import Progress, Unknowns
from parareg.spectral.band import Band
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array
from parareg.spectral.sampler import Sampler


class StageMaker:
    """Sets up stages on the `snug` grid, from images on the `wide` one. All is collective."""

    def __init__(
        self,
        tier: Tier,
        grids: tuple[Grid, Grid],
        drives: Sequence[Drive],
        springs: Springs,
        settings: Settings,
        coarseness: float,
    ) -> None:
        self.tier, self._drives, self._springs = tier, drives, springs
        self.wide, self.snug = grids
        pairs = [
            Comparison(
                self._cropped(drive.images.fixed, drive.backgrounds[0]),
                self._cropped(drive.images.moving, drive.backgrounds[1]),
                joint_weight(*map(self._cropped_weight, drive.images[2:])),
                drive.metric,
                drive.share,
            )
            for drive in drives
        ]
        self.level = Level(self.snug, pairs, settings, coarseness)
        self._edge_model = tuning.EDGES if settings.regularizer in SOBOLEV_ORDERS else EDGES
        smooth = settings.regularizer in tuning.BANDED and not settings.constants.as_given
        self.band = Band(self.snug, tuning.BAND) if smooth else None

    def objective(
        self, chain: Chain, total: Array, progress: Progress, unknowns: Unknowns, storage: Storage
    ) -> Objective:
        """The stage that follows `chain`, whose velocities add up to the modes `total`."""
        objective, stage = self.level.objective(progress, unknowns, storage), progress.stage
        if chain.links:
            channels, displacement = self._channels_after(chain)
            penalties = self._following(
                self.level.penalties(stage, unknowns), stage, chain, displacement, total
            )
            objective = replace(
                objective, channels=channels, penalties=penalties, past=self._past(stage, total)
            )
        anchors = self._springs.terms(chain, self.snug, self.tier.start)
        objective.penalties = [*anchors, *objective.penalties]
        if objective.edge_model:
            objective.edges = edges = EdgeTensor(self.snug, self._edge_model)
            for moving, distance, share in objective.channels:
                edges.add(list(self.snug.gradient(moving)), share * distance(moving).stiffness())
            edges.finish()
        return objective

    def _channels_after(self, chain: Chain) -> tuple[list[Channel], Array]:
        """The moving images and their weights under the chain, and its displacement."""
        level, tier, wide, snug = self.level, self.tier, self.wide, self.snug
        samplers = []
        for drive in self._drives:
            samplers.append(Sampler.spline(wide, drive.images.moving))
            if (weight := drive.images.moving_weight) is not None:
                samplers.append(Sampler(Field(wide.layout, weight), periodic=True))  # cannot ring
        pulled, displacement = chain.pull(samplers, snug.layout, tier.start)
        channels, images = [], iter(pulled)
        for drive, pair, channel in zip(self._drives, level.pairs, level.channels, strict=True):
            moving = level.smoothed(tier.tapered(next(images), snug, drive.backgrounds[1]))
            distance = channel.distance
            if drive.images.moving_weight is not None:
                fixed_weight = self._cropped_weight(drive.images.fixed_weight)
                weight = joint_weight(fixed_weight, tier.tapered(next(images), snug))
                distance = level.distance(pair, weight)
            channels.append(Channel(moving, distance, channel.weight))
        return channels, displacement

    def _past(self, stage: Stage, total: Array) -> Past:
        wide, snug = self.wide, self.snug
        pull = self.level.sobolev(stage, wide)(total)
        energy = wide.mode_inner(total, pull) / 2
        if snug is not wide:
            pull = snug.forward(self._cropped(wide.backward(pull)))
            # The regulariser resists no shift, so a net pull that the crop left would run away.
            pull *= snug.wavevector.any(axis=0)
        return Past(energy, self.level.admissible(pull))

    def _following(
        self,
        penalties: dict[str, Penalty],
        stage: Stage,
        chain: Chain,
        displacement: Array,
        total: Array,
    ) -> list[Penalty]:
        """The penalties, each offset by what the earlier stages have spent of its measure.

        A flow law acts on the sum of the velocities, like the other regularisers. The walls guard
        the map itself, whose strain can be far from that sum's.
        """
        spent = {}
        if "law" in penalties:
            spent["law"] = self._cropped(
                penalties["law"].rates.of(self.wide, self.wide.backward(total))
            )
        if penalties.keys() - {"law"}:
            strain, volume = logarithmic_strain(self.snug, displacement)
            if "bounds" in penalties and self.snug is self.wide:
                # On a coarse grid, central differences stray by more than tight bounds allow.
                volume = np.log(np.maximum(matrices.determinant(chain.map_gradient()), 1e-2))
            np.negative(strain, out=strain)  # the map runs against its velocity
            spent |= {"wall": strain, "bounds": -volume[None]}
            largest = self.snug.extent(np.einsum("i...,i...->...", strain, strain))[1] ** 0.5
            if largest < stage.strain_limit - tuning.WALL_REACH:
                penalties.pop("wall")
        return [
            replace(each, offset=spent[name] if each.offset is None else spent[name] + each.offset)
            for name, each in penalties.items()
        ]

    def _cropped(self, values: Array, outside: float = 0.0) -> Array:
        return self.tier.crop(values, self.wide, self.snug, outside)

    def _cropped_weight(self, weight: Array | None) -> Array | None:
        return None if weight is None else self._cropped(weight)
