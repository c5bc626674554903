"""One block of a level: an ordinary stage, on one rank. Nothing here communicates with others."""

from contextlib import ExitStack
from dataclasses import dataclass
from math import ceil, pi, prod
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform, within
from parareg.analysis.strain import logarithmic_strain
from parareg.io import boxes
from parareg.io.geometry import Geometry
from parareg.io.lazy import Lazy
from parareg.model.distances import LocalCorrelation
from parareg.model.stepping import Stepping
from parareg.model.tape import Storage
from parareg.prepare.region import Region
from parareg.prepare.sampling import SampledPair
from parareg.settings.options import Settings
from parareg.settings.tuning import blocks as tuning
from parareg.settings.tuning.intensities import FOREGROUND_CONTRAST
from parareg.settings.tuning.stages import RUNAWAY_RATE, STAGE_ITERATIONS
from parareg.solve.blocks.maps import LazyMapping, indices_of
from parareg.solve.blocks.plan import PIECE_BYTES
from parareg.solve.counterparts import with_counterparts
from parareg.solve.level import Level, band_of, is_near_barrier
from parareg.solve.memory import Budget
from parareg.solve.optimise import Limits, Optimisation
from parareg.solve.schedule import coarseness_of
from parareg.solve.stage import Stage
from parareg.solve.state import Progress, Unknowns
from parareg.spectral.decomposition import FINE_SIZES
from parareg.spectral.field import Box, Shape
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import SELF, Array


class Side(NamedTuple):
    """An image with intensities of about 0 to 1, and any mask of it."""

    image: Lazy
    mask: Lazy | None


class Sums(NamedTuple):
    """What a block adds to its level's statistics. The first four are integrals over it."""

    texture: float = 0.0
    before: float = 0.0
    after: float = 0.0
    regularization: float = 0.0
    solved: int = 0
    pde_solves: int = 0


def cores_of(shape: Shape, side: int) -> tuple[Shape, Shape]:
    """The sides of the fewest equal cores that tile a grid, and those of the blocks around them."""
    margins = 2 * tuning.MARGIN[len(shape)]
    cores = tuple(ceil(size / ceil(size / (side - margins))) for size in shape)
    return cores, tuple(next(n for n in FINE_SIZES if n >= core + margins) for core in cores)


def blend_of(ndim: int) -> int:
    """How far a block's velocity reaches beyond its core."""
    return tuning.MARGIN[ndim] // 2


@dataclass(frozen=True)
class Task:
    """What all blocks of a level share. The fixed foreground is `length` millimetres long."""

    fixed: Side
    moving: Side
    mapping: LazyMapping
    length: float
    settings: Settings
    stage: Stage

    @property
    def geometry(self) -> Geometry:
        """The level's grid."""
        return self.fixed.image.geometry

    @property
    def cells(self) -> float:
        """Those along the foreground."""
        return self.length / min(self.geometry.spacing)


class BlockSolver:
    """The blocks of a level have one shape, so they share a grid, its plans and its storage."""

    def __init__(self, task: Task, shape: Shape, budget: Budget, resources: ExitStack) -> None:
        self._task, spacing, ndim = task, task.geometry.spacing, len(shape)
        self._unit = min(spacing) * min(task.cells, tuning.UNIT_CELLS[ndim]) / (2 * pi)
        lengths = (np.multiply(shape, spacing) / self._unit).tolist()
        uses = ceil(prod(task.geometry.shape) / prod(shape))
        grid = resources.enter_context(Grid(SELF, shape, lengths, task.settings.dtype, uses=uses))
        self._region = Region(grid, grid, (0,) * ndim, (blend_of(ndim),) * ndim)
        self._storage = Storage(grid, budget.capacity(grid, PIECE_BYTES))

    def solve(self, core: Box) -> tuple[Array | None, Sums]:
        """The block's share of the velocity around a core, in millimetres; None if it is empty."""
        task, grid = self._task, self._region.grid
        spans = zip(core, grid.shape, strict=True)
        starts = [(side.start + side.stop - size) // 2 for side, size in spans]
        box = tuple(slice(i, i + size) for i, size in zip(starts, grid.shape, strict=True))
        if (found := self._images(box)) is None:
            return None, Sums()
        level, strain = found
        progress = Progress(task.stage, Stepping(task.settings.cfl))
        unknowns = Unknowns(grid.zero_modes(grid.ndim), band_of(grid, task.settings))
        objective = level.objective(progress, {})
        if (barrier := level.penalties(task.stage, unknowns).get("barrier")) and is_near_barrier(
            grid, strain, task.stage
        ):
            objective.penalties = {"barrier": barrier.offset_by(-strain)}
        del found, strain
        (channel,) = level.channels
        assert isinstance(channel.distance, LocalCorrelation)
        weight = with_counterparts(level, channel.distance, channel)
        objective.channels = [level.channel(0, channel.moving, weight)]
        level.fix_edges(objective)
        most = min(task.settings.max_iterations, STAGE_ITERATIONS)
        limits = Limits(1, most, rate=RUNAWAY_RATE)
        optimisation = Optimisation(level, objective, task.settings, progress, unknowns, 1)
        ended = optimisation.run(limits, lambda _: None)
        integrals = (
            level.textured_volume,
            ended.before.total,
            ended.after.total,
            ended.regularization,
        )
        sums = Sums(*integrals, 1, progress.work.pde_solves)
        return self._blended(grid.backward(unknowns.modes), core, box), sums

    def _images(self, box: Box) -> tuple[Level, Array] | None:
        """The problem in a box, and the strain that the map has there; None if nothing pulls."""
        task, region, grid = self._task, self._region, self._region.grid
        fixed, own = task.fixed.image.padded(box), task.geometry
        if np.ptp(fixed) < FOREGROUND_CONTRAST:
            return None
        indices = indices_of(box)
        points = task.mapping(indices, own)
        counts = _counts(task.fixed, indices, own.matrix)
        counts &= _counts(task.moving, points, np.eye(len(own.matrix)))
        if not counts.any():
            return None
        moving = task.moving.image.at(
            transform(inv(task.moving.image.geometry.matrix), points), "cubic"
        )
        displacement = transform(inv(task.mapping.linear @ own.matrix), points) - indices
        strain = logarithmic_strain(grid, displacement.astype(grid.dtype))[0]
        del indices, points, displacement
        means = float(fixed.mean()), float(moving.mean())
        images = (
            region.taper(i.astype(grid.dtype), m)
            for i, m in zip((fixed, moving), means, strict=True)
        )
        pair = SampledPair(next(images), next(images), None, None, means, task.settings.metric, 1.0)
        # The taper's own slopes would hold the block's faces still, so they must not count.
        weight = np.zeros(grid.shape, grid.dtype)
        inner = tuple(slice(margin, -margin) for margin in region.margins)
        weight[inner] = counts[inner]
        coarseness = coarseness_of(task.cells, np.inf, grid.ndim)
        level = Level(region, [pair], [weight], task.settings, coarseness, self._storage, None)
        return level, strain

    def _blended(self, velocity: Array, core: Box, box: Box) -> Array:
        """The velocity around the core, times a window. Those of all blocks add up to 1."""
        reach, shape = blend_of(len(core)), self._task.geometry.shape
        kept = boxes.grown(core, reach)
        values = velocity[(slice(None), *boxes.relative(kept, box))] * self._unit
        cells = np.ix_(*(np.arange(side.start, side.stop) + 0.5 for side in kept))
        for centres, side, size in zip(cells, core, shape, strict=True):
            for inward, is_shared in (
                (centres - side.start, side.start),
                (side.stop - centres, side.stop < size),
            ):
                if is_shared:
                    values *= (1 + np.sin(pi / 2 * np.clip(inward / reach, -1, 1))) / 2
        return np.asarray(values)


def _counts(side: Side, points: Array, to_world: Array) -> Array:
    """Where an image has a view, and its mask lets it count."""
    grid = side.image.geometry
    counts = within(grid.shape, transform(inv(grid.matrix) @ to_world, points))
    if side.mask:
        own = side.mask.geometry
        indices = transform(inv(own.matrix) @ to_world, points)
        counts &= within(own.shape, indices) & (
            np.nan_to_num(side.mask.at(indices, "nearest")) != 0
        )
    return counts
