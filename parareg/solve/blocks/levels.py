"""The loop over the levels that are solved in blocks. Everything here is collective."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from math import sqrt
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from parareg.io.atomic import writing
from parareg.io.geometry import Geometry
from parareg.io.images.coarser import coarsened
from parareg.io.lazy import Lazy
from parareg.io.sharing import fill, shared
from parareg.io.source import reading
from parareg.io.tiles import Tiles
from parareg.settings.options import Settings
from parareg.solve.blocks.block import BlockSolver, Side, Sums, Task, blend_of, cores_of
from parareg.solve.blocks.maps import LazyMapping, composed
from parareg.solve.blocks.plan import Plan
from parareg.solve.memory import Budget
from parareg.solve.schedule import StageStatistics, earns_a_finer_level
from parareg.solve.stage import first_stage
from parareg.solve.state import BlockRow
from parareg.solve.stiffness import rounded, stiffness_for
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array, Comm


@dataclass
class BlockLevels:
    """Takes a coarse map to the fixed image's own grid, through levels that each halve the cells.

    `stages` and `history` begin as those of the coarse solve, and grow by one for each stage.
    """

    comm: Comm
    folder: Path
    sides: tuple[Side, Side]  # the fixed and the moving one, at their full resolution
    plan: Plan
    settings: Settings
    length: float  # of the fixed foreground, in millimetres
    stages: list[StageStatistics]
    history: list[dict[str, Any]]
    tell: Callable[[BlockRow], None]
    velocities: list[Lazy] = field(default_factory=list)
    levels: list[dict[str, Any]] = field(default_factory=list)  # as the summary lists them
    seconds: float = 0.0

    def run(self, mapping: LazyMapping, *, is_settled: bool) -> Tiles:
        """The tiles of the whole displacement. A map that `is_settled` is only resampled."""
        full, cells = self.sides[0].image.geometry, [] if is_settled else list(self._cells())
        for index, cell in enumerate(cells):
            # Two short stages beat a long one, but at full resolution the second earns too little.
            is_full = cell < 1.02 * min(full.spacing)
            for is_first in (True,) if is_full else (True, False):
                task = self._task(mapping, cell, is_first=is_first)
                velocity = self._solved(task, finer=len(cells) - index - 1)
                tiles = self._composed(mapping, velocity, task.geometry)
                mapping = replace(mapping, displacement=tiles.lazy)
            if tiles.geometry is full:
                return tiles
            before, after = self.stages[-2].mismatch_before, self.stages[-1].mismatch_after
            if not (self.settings.resolution or earns_a_finer_level(before, after)):
                break
        return self._composed(mapping, None, full)

    def _cells(self) -> Iterator[float]:
        """Each level's, down to `--resolution`, or to the one that is nearest to the preset's."""
        full, preset = self.sides[0].image.geometry, self.settings.constants
        voxel = min(full.finest.spacing)
        wanted = sqrt(2) * max(voxel / preset.resolution, self.length / preset.most_cells)
        wanted = voxel / self.settings.resolution if self.settings.resolution else wanted
        cell = self.plan.cell
        while cell > 1.02 * max(wanted, min(full.spacing)):
            yield (cell := cell / 2)

    def _task(self, mapping: LazyMapping, cell: float, *, is_first: bool) -> Task:
        fixed, moving = (
            Side(coarsened(image, cell), mask and coarsened(mask, cell, pick=True))
            for image, mask in self.sides
        )
        settings, ndim, last = self.settings, fixed.image.geometry.ndim, self.stages[-1]
        stiffness = _stiffness_after(last, ndim) if settings.adapts else 1.0
        stage = replace(
            first_stage(settings), level=last.level - (not is_first), stiffness=stiffness
        )
        return Task(fixed, moving, mapping, self.length, settings, stage)

    def _solved(self, task: Task, finer: int) -> Lazy:
        """A stage's velocity. A block's sums are stored before it, so a kill loses neither."""
        grid, started = task.geometry, perf_counter()
        cores, shape = cores_of(grid.shape, self.plan.side)
        folder = self.folder / f"velocity_{len(self.velocities)}"
        tiles = Tiles(folder, grid, (grid.ndim,), sides=cores, margin=blend_of(grid.ndim))
        count, budget = len(tiles.all()), Budget.of(self.settings, self.comm)
        row = BlockRow.after(self.history[-1], task.stage.level + 1, finer, grid.shape, count)

        def solve(core: Box) -> Array | None:
            velocity, sums = solver.solve(core)
            with writing(path := tiles.path(core).with_suffix(".json")):
                path.write_text(json.dumps(sums))
            return velocity

        def stored_sums(core: Box) -> Any:
            with reading(path := tiles.path(core).with_suffix(".json")):
                return json.loads(path.read_text())

        def tell(left: int, seconds: float) -> None:
            # Each level has about 2^d times the blocks of the one before.
            pace = seconds / max(left, 1)
            later = sum(count * pace * 2 ** (grid.ndim * (i + 1)) for i in range(finer))
            so_far = self.comm.bcast(row.seconds + perf_counter() - started)
            self.tell(replace(row, done=count - left, seconds=so_far, seconds_left=seconds + later))

        with ExitStack() as resources:
            solver = BlockSolver(task, shape, budget, resources)
            fill(self.comm, tiles, solve, tell)
        sums = Sums(*np.sum(shared(self.comm, tiles.all(), stored_sums), axis=0).tolist())
        before, after, energy = (each / (sums.texture or 1) for each in sums[1:4])
        stage = task.stage
        self.stages.append(
            StageStatistics(stage.level + 1, stage.stiffness, before, after, energy, before, after)
        )
        self.seconds += (seconds := self.comm.bcast(perf_counter() - started))
        self.history.append(
            row.finished(sums.after / (sums.before or 1), int(sums.pde_solves), seconds)
        )
        self.levels.append(
            {"shape": grid.shape, "block_shape": shape, "blocks": count, "solved": int(sums.solved)}
        )
        self.velocities.append(tiles.lazy)
        return tiles.lazy

    def _composed(self, mapping: LazyMapping, velocity: Lazy | None, grid: Geometry) -> Tiles:
        name = f"displacement_{len(self.velocities)}" if velocity else "displacement"
        tiles = Tiles(self.folder / name, grid, (grid.ndim,))
        fill(self.comm, tiles, partial(composed, mapping, velocity, grid))
        return tiles


def _stiffness_after(last: StageStatistics, ndim: int) -> float:
    """A coarse level takes any finer deformation for noise. What a stage then removes was none."""
    left = min(last.main_after / max(last.main_before, 1e-9), 1)
    return max(
        rounded(last.stiffness * left), stiffness_for(last.main_after, last.regularization, ndim)
    )
