"""The compositive update of `--flow staged`: Y ← Y ∘ y, for the map y of each stage's velocity.

Every stage starts at rest, from the moving images as the earlier stages have warped them. Its
velocity stays small, and so needs few time steps. Composing small flows is the update of the
diffeomorphic demons (Vercauteren et al., 2009). Here the regulariser acts on the sum of all
velocities, so that many stages are no softer than one. Everything here is collective.
"""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from parareg.analysis import matrices
from parareg.analysis.chain import Chain
from parareg.analysis.strain import logarithmic_strain
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.model.distances import Distance, LocalCorrelation
from parareg.model.objective import Objective, Past
from parareg.model.penalties import Penalty
from parareg.model.track import Channel
from parareg.prepare.pyramid import PyramidLevel
from parareg.prepare.region import Region
from parareg.prepare.sampling import SampledPair
from parareg.settings.tuning import stages as tuning
from parareg.solve import repair
from parareg.solve.composition import Composition
from parareg.solve.counterparts import with_counterparts
from parareg.solve.deformation import Deformation, Velocity, modes_of_stored
from parareg.solve.level import Level, band_of, is_near_barrier, joint_weight
from parareg.solve.optimise import Limits, Statistics
from parareg.solve.schedule import Schedule, StageStatistics
from parareg.solve.setup import Setup
from parareg.solve.stage import Stage
from parareg.solve.state import Progress, Unknowns
from parareg.solve.validation import validated
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array
from parareg.spectral.sampler import Sampler


class CompositiveUpdate:
    """The `UpdateRule` that adds each stage's velocity to a composition."""

    def __init__(self, setup: Setup, progress: Progress) -> None:
        self._setup, self._progress, start = setup, progress, setup.start
        self._saved = start.saved
        self._weight: Placed | None = None  # of the main pair in the latest stage
        self._statistics: list[StageStatistics] = []
        if saved := start.saved:
            self._statistics = [StageStatistics(**each) for each in saved.state["statistics"]]
            grids = (setup.grid(tuple(shape)) for shape in saved.state["stages"])
            velocities = [
                Velocity(grid, saved.field(f"optimizer/stage_{i}", grid.layout).values)
                for i, grid in enumerate(grids)
            ]
        else:
            velocities = [self._taken_over(stored) for stored in start.stages]
        # A solve that starts again keeps only the velocities that it was given.
        self._given: int = saved.state["given_stages"] if saved else len(velocities)
        self._schedule = Schedule(setup.pyramid.levels, setup.settings, not self._given)
        if not saved and setup.settings.adapts and not setup.settings.linear_only:
            progress.stage = self._schedule.first(
                replace(progress.stage, stiffness=start.stiffness)
            )
        self._composition = self._composed(velocities, progress.stage)

    def level_of(self, stage: Stage) -> PyramidLevel:
        """The pyramid level on which a stage is solved."""
        return self._schedule.level_of(stage)

    def enter(self, region: Region, pairs: Sequence[SampledPair]) -> tuple[Level, Unknowns]:
        """Refine the composition. The new velocity is at rest, unless a checkpoint holds it."""
        settings, grid = self._setup.settings, region.grid
        if region.padded is not self._composition.grid:
            self._composition.refine(region.padded)
        symmetric = settings.symmetric
        if self._progress.stage.is_interior:
            cells = tuning.INTERIOR_CELLS
            pairs = [pair.interior(region.padded, cells, symmetric=symmetric) for pair in pairs]
        sides = ([_cropped(region, w) for w in (p.fixed_weight, p.moving_weight)] for p in pairs)
        weights = [joint_weight(fixed, moving, symmetric=symmetric) for fixed, moving in sides]
        coarseness = self._schedule.coarseness(self._progress.stage.level)
        level = self._setup.level(region, pairs, weights, coarseness)
        band = band_of(grid, settings)
        saved, self._saved = self._saved, None
        if saved:
            return level, Unknowns.restored(saved, grid, band)
        return level, Unknowns(grid.zero_modes(grid.ndim), band)

    def objective(self, level: Level, unknowns: Unknowns) -> Objective:
        """J for a velocity that follows the composition."""
        setup, stage, composition = self._setup, self._progress.stage, self._composition
        penalties = level.penalties(stage, unknowns)
        if "bounds" in penalties and setup.start.deformation:
            spent = self._initial_log_jacobian(level.region)
            penalties["bounds"] = penalties["bounds"].offset_by(-spent[None])
        objective = level.objective(self._progress, setup.landmarks(level.region, composition))
        if composition.velocities:
            objective.channels, displacements = _warped_channels(level, composition.chains)
            objective.past = self._past(level)
            self._weight = _main_weight(setup, level.region, objective.channels[0].distance)
            penalties = self._offset(penalties, level.region, displacements)
        objective.penalties = {**objective.penalties, **penalties}
        level.fix_edges(objective)
        return objective

    def limits(self, level: Level, unknowns: Unknowns) -> Limits:
        """The schedule's share of iterations, unless the velocity grows too large."""
        most = self._schedule.iteration_limit(self._progress.stage)
        return Limits(min(1, most), most, rate=tuning.RUNAWAY_RATE)

    def update(self, level: Level, unknowns: Unknowns, statistics: Statistics) -> Stage | None:
        """Add the velocity to the composition, and leave the unknowns at rest."""
        stage, region, composition = self._progress.stage, level.region, self._composition
        with self._progress.timed():
            unknowns.memory = []
            if statistics.iterations:
                values = region.embed(region.grid.backward(unknowns.modes))
                modes = unknowns.modes if region.is_whole else region.padded.forward(values)
                composition.append(values, modes)
            unknowns.modes = np.zeros_like(unknowns.modes)
            before, after = statistics.before, statistics.after
            sums = before.total, after.total, statistics.regularization, before.main, after.main
            means = (each / level.textured_volume for each in sums)
            self._statistics.append(StageStatistics(stage.level + 1, stage.stiffness, *means))
            setup, cells = self._setup, self.level_of(stage).cells
            validate = partial(validated, setup.aligned, setup.pyramid.domain, composition, cells)
            following = self._schedule.next_stage(stage, self._statistics, validate)
            if following and following.starts_afresh_after(stage):
                given = composition.velocities[: self._given]
                self._composition = self._composed(given, following)
                self._statistics = []
        return following

    def so_far(self, level: Level, unknowns: Unknowns) -> Deformation:
        """The composition, followed by the unfinished stage."""
        region = level.region
        current = region.embed(region.grid.backward(unknowns.modes))
        return self._deformation(self._composition.followed_by(current))

    def saved(self) -> tuple[dict[str, Any], dict[str, Field]]:
        """The finished stages and their statistics."""
        velocities = self._composition.velocities
        numbers = {
            "given_stages": self._given,
            "statistics": list(map(asdict, self._statistics)),
            "stages": [velocity.grid.shape for velocity in velocities],
        }
        return numbers, {
            f"optimizer/stage_{i}": Field(grid.layout, values)
            for i, (grid, values) in enumerate(velocities)
        }

    def finish(self) -> tuple[Deformation, dict[str, Any]]:
        """The composition, smoothed wherever its exported map falls short."""
        setup, progress, composition = self._setup, self._progress, self._composition
        self._composition = Composition([], setup.grid(setup.pyramid.levels[0].shape))  # frees V
        deformation = replace(self._deformation(composition), weight=self._weight)
        del composition
        while setup.measured(deformation).velocities and (
            stage := repair.next_repair(progress.stage, deformation, setup.settings)
        ):
            with progress.timed():
                progress.stage = stage
                deformation = repair.smoothed(deformation, stage.repairs, setup.settings)
        return deformation, {"stages": list(map(asdict, self._statistics))}

    def _composed(self, velocities: Sequence[Velocity], stage: Stage) -> Composition:
        grid = self._setup.grid(self._setup.pyramid.levels[stage.level].shape)
        return Composition(velocities, grid, is_symmetric=self._setup.settings.symmetric)

    def _deformation(self, composition: Composition) -> Deformation:
        return self._setup.deformation(composition.flows(), composition.grid, composition.chains)

    def _taken_over(self, stored: Placed) -> Velocity:
        """An earlier result's velocity, on a grid of like cells over this domain."""
        setup = self._setup
        grid = setup.grid(setup.pyramid.shape_like(stored.geometry))
        modes = modes_of_stored(stored, setup.pyramid.domain, grid)
        return Velocity(
            grid, grid.backward(grid.project(modes) if setup.settings.incompressible else modes)
        )

    def _initial_log_jacobian(self, region: Region) -> Array:
        """That of the initial deformation, at the points to which the composition leads."""
        setup, padded = self._setup, region.padded
        assert setup.start.deformation
        to_world = setup.aligned.linear @ setup.pyramid.domain.geometry(padded.shape).matrix
        values = Field(padded.layout, setup.start.deformation.log_jacobian(padded, to_world))
        sampler, chain = Sampler(values, periodic=True), self._composition.chains[0]
        return np.asarray(chain.warp([sampler], region.grid.layout, region.start)[0][0])

    def _past(self, level: Level) -> Past:
        """The quadratic regulariser's value and gradient at V."""
        region, total = level.region, self._composition.total
        gradient = level.sobolev(self._progress.stage, region.padded)(total)
        energy = region.padded.mode_inner(total, gradient) / 2
        if not region.is_whole:
            gradient = region.grid.forward(region.crop(region.padded.backward(gradient)))
            # The regulariser resists no shift, so a net force that the crop left would run away.
            gradient *= region.grid.wavevector.any(axis=0)
        return Past(energy, level.admissible(gradient))

    def _offset(
        self, penalties: dict[str, Penalty], region: Region, displacements: Sequence[Array]
    ) -> dict[str, Penalty]:
        """The penalties, each offset by what the earlier stages have spent of its measure.

        A viscosity model acts on V + v, like the other regularisers. The barrier and the bounds
        guard the map Y itself, whose strain can be far from that of V.
        """
        spent, padded, composition = {}, region.padded, self._composition
        if "viscosity" in penalties:
            rates = penalties["viscosity"].rates.of(padded, padded.backward(composition.total))
            spent["viscosity"] = region.crop(rates)
        if penalties.keys() - {"viscosity"}:
            strain, volume = logarithmic_strain(region.grid, displacements[0])
            for displacement in displacements[1:]:  # The fixed image has moved the other way.
                opposite = logarithmic_strain(region.grid, displacement)
                strain, volume = strain - opposite[0], volume - opposite[1]
            if "bounds" in penalties and region.is_whole:
                # On a coarse grid, central differences stray by more than tight bounds allow.
                sides = (matrices.determinant(each.map_gradient()) for each in composition.chains)
                volume = reduce(np.subtract, (np.log(np.maximum(each, 1e-2)) for each in sides))
            np.negative(strain, out=strain)  # the map runs against its velocity
            spent["bounds"] = -volume[None]
            if is_near_barrier(region.grid, strain, self._progress.stage):
                spent["barrier"] = strain
        return {k: each.offset_by(spent[k]) for k, each in penalties.items() if k in spent}


def _warped_channels(level: Level, chains: Sequence[Chain]) -> tuple[list[Channel], list[Array]]:
    """The pairs under the chains of the moving side and of any other, and their displacements."""
    region, pairs, symmetric = level.region, level.pairs, len(chains) > 1
    own = [(pair.moving, pair.moving_weight, pair.backgrounds[1]) for pair in pairs]
    moving, displacement = _warped(level, chains[0], own)
    fixed: Sequence[tuple[Array | None, Array | None]]
    if symmetric:
        own = [(pair.fixed, pair.fixed_weight, pair.backgrounds[0]) for pair in pairs]
        fixed, opposite = _warped(level, chains[1], own)
    else:
        fixed = [(None, _cropped(region, pair.fixed_weight)) for pair in pairs]
    channels = []
    for index, ((image, counts), (target, its)) in enumerate(zip(moving, fixed, strict=True)):
        channel = level.channels[index]._replace(moving=image)
        if symmetric or counts is not None:
            weight = joint_weight(its, counts, symmetric=symmetric)
            channel = level.channel(index, image, weight, target)
        if isinstance(channel.distance, LocalCorrelation):
            weight = with_counterparts(level, channel.distance, channel)
            channel = level.channel(index, image, weight, target)
        channels.append(channel)
    return channels, [displacement, opposite] if symmetric else [displacement]


def _warped(
    level: Level, chain: Chain, images: Sequence[tuple[Array, Array | None, float]]
) -> tuple[list[tuple[Array, Array | None]], Array]:
    """Images with their weights and backgrounds under a chain, and the chain's displacement."""
    region, samplers = level.region, []
    for image, weight, _ in images:
        samplers.append(Sampler.spline(region.padded, image))
        if weight is not None:  # linear interpolation keeps a weight from ringing
            samplers.append(Sampler(Field(region.padded.layout, weight), periodic=True))
    values, displacement = chain.warp(samplers, region.grid.layout, region.start)
    blocks, warped = iter(values), []
    for _, weight, background in images:
        image = level.smoothed(region.taper(next(blocks), background))
        warped.append((image, None if weight is None else region.taper(next(blocks))))
    return warped, displacement


def _main_weight(setup: Setup, region: Region, distance: Distance) -> Placed | None:
    """How far each cell of the region counts, from 0 to 1, if the distance is a local one."""
    if not isinstance(distance, LocalCorrelation) or distance.counts is None:
        return None
    matrix = setup.pyramid.domain.geometry(region.padded.shape).matrix.copy()
    matrix[:-1, -1] += matrix[:-1, :-1] @ region.start
    weight = Field(region.grid.layout, np.minimum(distance.counts, 1))
    return Placed(weight, Geometry(region.grid.shape, matrix))


def _cropped(region: Region, weight: Array | None) -> Array | None:
    return None if weight is None else region.crop(weight)
