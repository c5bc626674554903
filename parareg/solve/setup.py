"""What stays the same through a solve: its inputs, its pyramid and its grids. All collective."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from parareg.analysis.chain import Chain
from parareg.io.placed import Placed
from parareg.linear.aligned import Aligned, no_overlap
from parareg.model.penalties import Term
from parareg.model.tape import Storage
from parareg.prepare.domain import busy_parts
from parareg.prepare.pyramid import Pyramid, PyramidLevel
from parareg.prepare.region import Region
from parareg.prepare.sampling import SampledPair, sample_pairs
from parareg.settings.options import Settings
from parareg.solve.composition import Composition
from parareg.solve.deformation import Deformation, Velocity
from parareg.solve.initial import InitialDeformation
from parareg.solve.landmarks import landmark_penalty
from parareg.solve.level import Level
from parareg.solve.memory import Budget
from parareg.solve.phase import phase_direction
from parareg.solve.state import Saved
from parareg.spectral.clock import Clock
from parareg.spectral.field import Shape
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


@dataclass(frozen=True)
class Start:
    """What a solve begins from, besides the linear stage. By default it begins at rest."""

    stages: Sequence[Placed] = ()  # the velocities of an earlier result,
    velocity: Placed | None = None  # the one velocity that comes nearest to them,
    stiffness: float = 1.0  # and the stiffness that its images had asked for
    deformation: InitialDeformation | None = None
    saved: Saved | None = None  # a checkpoint, which replaces the first three
    needs_every_level: bool = False  # If so, a budget with no room for one is refused.


@dataclass(frozen=True)
class Setup:
    """Grids are made when they are first asked for, and last as long as `resources`."""

    aligned: Aligned
    settings: Settings
    start: Start
    budget: Budget
    pyramid: Pyramid
    clock: Clock
    resources: ExitStack
    levels_left_out: int = 0  # the finest ones, for which the budget has no room
    _grids: dict[Shape, Grid] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, aligned: Aligned, settings: Settings, start: Start, clock: Clock, resources: ExitStack
    ) -> "Setup":
        """Plan the pyramid, without any levels that the memory cannot hold."""
        prepared, saved = aligned.prepared, start.saved
        comm, moving = prepared.pair.comm, prepared.moving.geometry.shape
        pyramid: Pyramid | None
        if saved and "pyramid" in saved.state:
            pyramid = Pyramid.from_json(saved.state["pyramid"], prepared.fixed.geometry)
        elif (pyramid := Pyramid.of(prepared.pairs, aligned.linear, settings)) is None:
            raise no_overlap(aligned)
        elif saved:
            pyramid = pyramid.through(saved.geometry, saved.state["progress"]["stage"]["level"])
        budget, exact = Budget.of(settings, comm), saved or settings.resolution or settings.levels
        fitted = budget.fitted(
            pyramid, moving, comm.size, exact=bool(exact or start.needs_every_level)
        )
        left_out = len(pyramid.levels) - len(fitted.levels)
        return cls(aligned, settings, start, budget, fitted, clock, resources, left_out)

    def grid(self, shape: Shape) -> Grid:
        """A grid over the padded domain."""
        if shape not in self._grids:
            settings, comm = self.settings, self.aligned.prepared.pair.comm
            cut = settings.process_grid if shape == self.pyramid.levels[-1].shape else None
            # Measuring the best FFT plans pays only where many transforms will use them.
            tuned = settings.flow == "stationary"
            grid = self.pyramid.domain.grid(comm, shape, settings.dtype, cut, tuned=tuned)
            self._grids[shape] = self.resources.enter_context(grid)
        return self._grids[shape]

    def region(self, level: PyramidLevel) -> Region:
        """A level's region of interest."""
        grid = padded = self.grid(level.shape)
        if (shape := level.region_shape) != level.shape:
            is_finest = level.shape == self.pyramid.levels[-1].shape
            parts = (is_finest and self.settings.process_grid) or busy_parts(shape, padded.comm)
            lengths = np.multiply(shape, padded.spacing).tolist()
            grid = Grid(padded.comm, shape, lengths, padded.dtype, parts)
            self.resources.enter_context(grid)
        return Region(padded, grid, level.region_start, level.region_margins)

    def images(self) -> list[list[SampledPair]]:
        """The image pairs on each level, from coarse to fine. Each is made from the next finer."""
        aligned, grids = self.aligned, [self.grid(each.shape) for each in self.pyramid.levels[::-1]]
        pairs, domain = aligned.prepared.pairs, self.pyramid.domain
        levels = [sample_pairs(pairs, aligned.linear, self.settings, domain, grids[0])]
        for finer, grid in pairwise(grids):
            levels.append([pair.restricted(finer, grid) for pair in levels[-1]])
        return levels[::-1]

    def level(
        self,
        region: Region,
        pairs: Sequence[SampledPair],
        weights: Sequence[Array | None],
        coarseness: float,
    ) -> Level:
        """The problem on a region."""
        direction = phase_direction(self.settings.phase_axis, self.aligned, self.pyramid.domain)
        storage = self._storage(region)
        return Level(region, pairs, weights, self.settings, coarseness, storage, direction)

    def _storage(self, region: Region) -> Storage:
        """The room that the budget leaves for the transported images' trajectories."""
        moving = self.aligned.prepared.moving.geometry.shape
        beside = self.budget.beside(self.pyramid, region.padded.shape, moving)
        return Storage(region.grid, self.budget.capacity(region.grid, beside))

    def landmarks(self, region: Region, composition: Composition) -> dict[str, Term]:
        """The penalty `landmarks` on a velocity that follows a composition, if the run has one."""
        domain = self.pyramid.domain
        found = landmark_penalty(self.aligned, self.settings, domain, region, composition)
        return {"landmarks": found} if found else {}

    def deformation(
        self, velocities: Sequence[Velocity], grid: Grid, sides: Sequence[Chain] = ()
    ) -> Deformation:
        """The whole map of some velocities, whose `sides` on `grid` may be known already."""
        domain, initial = self.pyramid.domain, self.start.deformation
        single = self.settings.flow == "stationary"
        moving = self.aligned.prepared.pair.moving.geometry
        linear, symmetric = self.aligned.linear, self.settings.symmetric
        return Deformation(
            domain, moving, linear, initial, velocities, grid, single, sides, symmetric
        )

    def measured(self, deformation: Deformation) -> Deformation:
        """The same, exported and checked for folds, on the clock of the maps."""
        with self.clock.phase("maps"):
            _ = deformation.regularity, deformation.inverse
        return deformation
