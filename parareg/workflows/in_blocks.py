"""`register` for images whose finest level does not fit in memory. Everything here is collective.

An ordinary run on binned images finds the linear stage and the large part of the map. It has a
folder of its own, so it is checkpointed and resumed like any other. The finer levels are then
solved in blocks, and all that is as large as the images lies in tiles beside that folder.
"""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from parareg.errors import InputError, StoppedError
from parareg.io.atomic import write_bytes
from parareg.io.lazy import Lazy
from parareg.io.sharing import fill
from parareg.io.tiles import Tiles
from parareg.prepare.large import LargeImage, binned_reader, large_pair
from parareg.prepare.pair import Pair
from parareg.results.contents import BLOCKS, PLAN
from parareg.results.fields import STAGES, WEIGHT
from parareg.results.folder import Folder
from parareg.results.identity import Identity
from parareg.results.pieces import warped_lazily
from parareg.results.result import Result, load
from parareg.results.summary import spread_entries
from parareg.settings.options import Settings, choose
from parareg.settings.request import Request
from parareg.solve.blocks import folds
from parareg.solve.blocks.block import Side
from parareg.solve.blocks.levels import BlockLevels
from parareg.solve.blocks.maps import LazyMapping, inverted
from parareg.solve.blocks.plan import Plan, disk_bytes
from parareg.solve.repair import advice_on_folds
from parareg.solve.schedule import StageStatistics, earns_a_finer_level
from parareg.solve.state import BlockRow
from parareg.spectral.machine import GB
from parareg.spectral.ranks import SELF, Comm, on_root
from parareg.workflows.run import Run

COARSE = "coarse"


def stored_plan(folder: Folder) -> Plan | None:
    """That of the unfinished run in blocks that a folder holds, if it does."""
    path = folder.path / BLOCKS / PLAN
    text = on_root(folder.comm, lambda: path.read_text() if path.exists() else None)
    return Plan.from_json(json.loads(text)) if text else None


def begin(pair: Pair, request: Request, folder: Folder) -> Plan:
    """Plan a run, refuse it if the memory or the disk is too small, and make its folder."""
    plan, needed = Plan.of(pair, request), disk_bytes(pair)
    if (free := on_root(pair.comm, lambda: shutil.disk_usage(folder.path).free)) < needed:
        raise InputError(
            f"these images are registered in blocks, which may take {needed / GB:.3g} GB of disk, "
            f"but {folder.path} has {free / GB:.3g} GB free; choose another with -o"
        )
    folder.guard([BLOCKS], ())
    folder.begin_run()
    on_root(pair.comm, (folder.path / BLOCKS).mkdir)
    write_bytes(folder.path / BLOCKS / PLAN, json.dumps(vars(plan)).encode(), pair.comm)
    return plan


@dataclass(frozen=True)
class InBlocks:
    """The steps of such a run."""

    pair: Pair
    request: Request
    run: Run
    folder: Folder
    plan: Plan

    @property
    def _work(self) -> Path:
        return self.folder.path / BLOCKS

    def registered(self, register_pair: Callable[..., Result]) -> Result:
        """Solve what is left to solve, and write the result."""
        pair, comm, clock = self.pair, self.pair.comm, self.run.clock
        self.run.notes.warn(
            "the finest levels do not fit in memory, so they are solved in blocks of up to "
            f"{self.plan.side} cells a side; the map differs a little from that of a whole solve"
        )
        fixed, moving = large_pair(pair, self.request, self._work)
        coarse = self._coarse(register_pair, replace(pair, fixed=fixed.image, moving=moving.image))
        request = Identity.from_json(coarse.summary).continued_by(self.request)
        settings = choose(request, pair.fixed.geometry.ndim)
        fine = self._levels(coarse, settings, fixed, moving)
        start, guess = (
            replace(coarse.pair_map, lazy=coarse.stored).lazy_mapping(inverse=way)
            for way in (False, True)
        )
        forward = fine.run(start, is_settled=_is_settled(coarse, settings))
        with clock.phase("maps"):
            mapping, grid = LazyMapping(forward.lazy, coarse.linear), pair.moving.geometry
            corner_folds, creases = folds.mended(comm, forward, mapping.linear)
            inverse = Tiles(self._work / "inverse", grid, (grid.ndim,))
            fill(comm, inverse, partial(inverted, mapping, guess, grid))
            inverse_folds, more = folds.mended(comm, inverse, guess.linear)
            entries = _regularity(mapping, comm, (corner_folds, inverse_folds), settings)
        fields = _of_the_solve(coarse, fine.velocities) | {
            "displacement": forward.lazy,
            "inverse_displacement": inverse.lazy,
            "jacobian": folds.jacobian_of(mapping),
            "foreground": fixed.foreground,
            "warped": warped_lazily(replace(moving.image, comm=SELF), mapping),
        }
        summary = self._summary(coarse, settings, fine) | entries | {"creases": creases + more}
        result = Result(
            comm,
            pair.fixed.geometry,
            grid,
            coarse.linear,
            summary,
            fine.history,
            fields,
            pair,
        )
        result.write(self.folder, clock)
        return result

    def _coarse(self, register_pair: Callable[..., Result], tiled: Pair) -> Result:
        given = {k: v for k, v in self.request.given.items() if k != "outputs"}
        request = replace(self.request, given=given | {"no_export": True})
        run = replace(self.run, output=self._work / COARSE, resume=True, overwrite=False)
        register_pair(
            self.plan.coarse(tiled), request, run, binned_reader(self.pair, self.plan.cell)
        )
        coarse = load(self._work / COARSE, comm=tiled.comm)
        for message in coarse.summary["warnings"]:
            self.run.notes.warn(message)
        return coarse

    def _levels(
        self, coarse: Result, settings: Settings, fixed: LargeImage, moving: LargeImage
    ) -> BlockLevels:
        comm, summary = self.pair.comm, coarse.summary

        def tell(row: BlockRow) -> None:
            if self.run.watch.stops_at(row, comm):
                raise StoppedError(
                    f"stopped on request after {row.done} of {row.blocks} blocks of level "
                    f"{row.level}; --resume goes on from {self.folder.path}"
                )

        return BlockLevels(
            comm,
            self._work,
            (Side(fixed.scaled, fixed.mask), Side(moving.scaled, moving.mask)),
            self.plan,
            settings,
            summary["domain"]["length"],
            [StageStatistics(**each) for each in summary["stages"]],
            list(coarse.history),
            tell,
        )

    def _summary(self, coarse: Result, settings: Settings, fine: BlockLevels) -> dict[str, Any]:
        """The coarse run's, with what the blocks have changed. Its stages alone are not the map."""
        summary = {k: v for k, v in coarse.summary.items() if k not in ("domain", "files")}
        exports = {name: getattr(settings, name) for name in ("outputs", "no_export")}
        summary |= {
            "options": summary["options"] | exports,
            "given": sorted(
                {*summary["given"]} - exports.keys() | self.request.given.keys() & exports.keys()
            ),
            "shape": self.pair.fixed.geometry.shape,
            "blocks": vars(self.plan) | {"levels": fine.levels},
            "stages": list(map(vars, fine.stages)),
            "warnings": self.run.notes.messages,
        }
        if fine.levels:
            last, row = fine.levels[-1], fine.history[-1]
            summary |= {"solve_shape": last["shape"], "stage_shape": last["block_shape"]}
            summary |= {"iterations": row["iteration"], "pde_solves": row["pde_solves"]}
            summary |= {"chosen_stiffness": fine.stages[-1].stiffness}
        seconds = summary["seconds"]["solve"] + fine.seconds
        return summary | self.run.clock.usage(self.pair.comm, seconds)


def _is_settled(coarse: Result, settings: Settings) -> bool:
    """Whether the coarse solve has ended where a solve of the whole images would."""
    if not coarse.history or settings.resolution:
        return not coarse.history
    row, stages = coarse.history[-1], coarse.summary["stages"]
    own = [each for each in stages if each["level"] == row["level"]]
    is_earned = earns_a_finer_level(own[0]["mismatch_before"], own[-1]["mismatch_after"])
    return row["level"] < row["levels"] or not is_earned


def _of_the_solve(coarse: Result, velocities: list[Lazy]) -> dict[str, Lazy]:
    """The coarse solve's fields, and a further stage for each level in blocks."""
    stages = [*map(coarse.stored, coarse.stage_names()), *velocities]
    names = {"velocity", "deformation_gradient", WEIGHT} & {*coarse.field_names()}
    fields = {name: coarse.stored(name) for name in sorted(names)}
    return fields | {f"{STAGES}{index:03d}": each for index, each in enumerate(stages)}


def _regularity(
    mapping: LazyMapping, comm: Comm, corner_folds: tuple[int, int], settings: Settings
) -> dict[str, Any]:
    spreads, central = folds.spreads(comm, mapping)
    worst = max(corner_folds[0], central) or corner_folds[1]
    shortfall = advice_on_folds(worst, settings) if worst else None
    return spread_entries(spreads, central, corner_folds) | {"shortfall": shortfall}
