"""Whether a run can go in blocks, and how large those and its coarse solve may be."""

from dataclasses import dataclass, replace
from math import ceil, log2, prod
from typing import Any

from parareg.io.images.placing import extent_of
from parareg.prepare.pair import Pair
from parareg.settings.catalogue import flag
from parareg.settings.metrics import METRICS
from parareg.settings.options import choose
from parareg.settings.presets import SOBOLEV_ORDERS
from parareg.settings.request import Request
from parareg.settings.tuning import blocks as tuning
from parareg.solve.memory import START_UP_BYTES, Budget
from parareg.spectral.machine import GB

PIECE_BYTES = 110e6  # what the pieces take that are read, interpolated and written around a block
# These are properties of the whole map, or need more images than a block holds.
_OF_THE_WHOLE = "symmetric", "phase_axis", "incompressible", "jacobian_bounds", "also", "levels"


@dataclass(frozen=True)
class Plan:
    """What the memory decides of a run in blocks. A run that is resumed keeps it."""

    cell: float  # of the coarse solve, in millimetres
    side: int  # the most cells along a block

    @classmethod
    def of(cls, pair: Pair, request: Request) -> "Plan":
        """The largest that fit the budget, for a run with no `obstacle`."""
        fixed, comm = pair.fixed.geometry, pair.comm
        budget = Budget.of(choose(request, fixed.ndim), comm)
        needs = _needs(budget, fixed.ndim)
        voxel = min(fixed.spacing)
        halvings = ceil(log2(extent_of(fixed) / voxel / tuning.COARSE_CELLS[fixed.ndim]))
        plan = cls(voxel * 2 ** max(halvings, 1), max(n for n in needs if needs[n] <= budget.limit))
        while plan.cell < extent_of(fixed):
            coarse = plan.coarse(pair)
            most = budget.most_bytes(coarse.fixed.geometry, coarse.moving.geometry.shape)
            if START_UP_BYTES + most / comm.size <= budget.limit:
                break
            plan = replace(plan, cell=2 * plan.cell)
        return plan

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Plan":
        """From the summary's `blocks`."""
        return cls(stored["cell"], stored["side"])

    def coarse(self, pair: Pair) -> Pair:
        """The images of the coarse solve."""
        fixed, moving = (image.grey().binned(self.cell) for image in (pair.fixed, pair.moving))
        return replace(pair, fixed=fixed, moving=moving)


def obstacle(pair: Pair, request: Request) -> str | None:
    """A sentence on what rules blocks out, if anything does. Collective."""
    settings = choose(request, ndim := pair.fixed.geometry.ndim)
    found = [flag(name) for name in _OF_THE_WHOLE if request[name]]
    unsuited = {
        "preset": settings.constants.as_given,
        "flow": settings.flow != "staged",
        "regularizer": settings.regularizer not in SOBOLEV_ORDERS,
        "metric": not METRICS[settings.metric].has_window,
    }
    found += [f"{flag(name)} {getattr(settings, name)}" for name, bad in unsuited.items() if bad]
    if found:
        return f"A run with {found[0]} cannot be cut into blocks"
    budget = Budget.of(settings, pair.comm)
    if budget.limit < (least := min(_needs(budget, ndim).values())):
        return f"In blocks, {ceil(100 * least / GB) / 100:g} GB would do for images of any size"
    return None


def _needs(budget: Budget, ndim: int) -> dict[int, float]:
    """A rank's bytes for blocks of each side."""
    fixed = START_UP_BYTES + PIECE_BYTES
    return {side: fixed + budget.solve_bytes((side,) * ndim) for side in tuning.SIDES[ndim]}


def disk_bytes(pair: Pair) -> int:
    """The most that the tiles, the result and its exported files take together."""
    voxels = max(prod(image.geometry.shape) for image in (pair.fixed, pair.moving))
    return (36 * pair.fixed.geometry.ndim + 28) * voxels
