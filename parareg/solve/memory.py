"""The memory budget of a rank, and the model that says what fits in it."""

from dataclasses import dataclass, replace
from math import ceil, prod

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.model.tape import fewest_states
from parareg.optimize.lbfgs import MEMORY
from parareg.prepare.pair import Pair
from parareg.prepare.pyramid import Pyramid, PyramidLevel, largest_domain
from parareg.settings.limits import BLOCKS_PER_PAIR
from parareg.settings.options import Settings, choose
from parareg.settings.request import Request
from parareg.settings.tuning.stages import BANDED, STAGE_ITERATIONS
from parareg.spectral.field import Shape
from parareg.spectral.grid import Grid
from parareg.spectral.machine import GB, available_bytes
from parareg.spectral.ranks import Comm

_STAGE_STEPS = 16  # few stages take more
_WINDOWS = 9  # fields in shared memory, of all grids: the system bills each rank that touches one
START_UP_BYTES = 110e6  # Python, the libraries, MPI and cache-sized work arrays


class TooLargeError(InputError):
    """The whole images, or their finest level, do not fit in the budget."""


def working_blocks(ndim: int, settings: Settings) -> int:
    """The scalar blocks that a level's solve holds besides its trajectory, a checkpoint's too."""
    staged = settings.flow == "staged"
    pairs = (0 if settings.regularizer in BANDED else STAGE_ITERATIONS) if staged else MEMORY
    # A stage leaves the map and the images to `beside_bytes`.
    vectors, scalars = (8, 12) if staged else (12, 22)
    vectors += 2 * pairs + 2 if settings.optimizer == "lbfgs" else 7
    tensors = ndim * (ndim + 1) // 2
    penalties = bool(settings.strain_limit) + (settings.regularizer in ("shear", "tv"))
    scalars += (10 if settings.jacobian_bounds else 0) + BLOCKS_PER_PAIR * (_tracks(settings) - 1)
    return ndim * vectors + 2 * tensors + penalties * 3 * (tensors + 2) + scalars


def _tracks(settings: Settings) -> int:
    """How many images are transported."""
    return (1 + settings.further_pairs) * (1 + settings.symmetric)


def beside_bytes(padded: int, voxels: int, ndim: int, itemsize: int) -> float:
    """What a staged solve holds besides its stage, summed over the ranks.

    The images, the stages, their sum and their map have `padded` cells. The scans have `voxels`.
    """
    return ((4 + 5 * ndim + _WINDOWS) * padded + 1.25 * voxels) * itemsize


def image_bytes(fixed: Shape, moving: Shape, box: Shape, itemsize: int) -> float:
    """What reading and exporting hold at their peak, summed over the ranks."""
    ndim, fixed_voxels, moving_voxels = len(fixed), prod(fixed), prod(moving)
    fields = 4 * ((ndim + 2) * fixed_voxels + ndim * moving_voxels)
    scratch = max(
        2 * ndim * itemsize * prod(box), 4 * (ndim + 1) * max(fixed_voxels, moving_voxels)
    )
    return fields + scratch + fixed_voxels


@dataclass(frozen=True)
class Budget:
    """What each rank may use, in bytes."""

    limit: float
    settings: Settings

    @classmethod
    def of(cls, settings: Settings, comm: Comm) -> "Budget":
        """The user's budget, or else the machine's. Collective."""
        return cls(limit_of(settings.memory, comm), settings)

    def capacity(self, grid: Grid, beside: float = 0) -> float:
        """The blocks of `grid` that are left for a trajectory, if the ranks hold more `beside`."""
        block = prod(side.stop for side in grid.layout.box_of(0)) * grid.dtype.itemsize
        room = self.limit - START_UP_BYTES - beside / grid.comm.size
        return room / block - working_blocks(grid.ndim, self.settings)

    def fitted(self, pyramid: Pyramid, moving: Shape, ranks: int, *, exact: bool) -> Pyramid:
        """The pyramid less the levels that do not fit; refused if it must stay `exact`."""
        domain, levels = pyramid.domain, pyramid.levels
        images = image_bytes(domain.image.shape, moving, domain.shape, self.settings.dtype.itemsize)
        room = (self.limit - START_UP_BYTES) * ranks

        def needs(level: PyramidLevel) -> float:
            return self.solve_bytes(level.region_shape) + self.beside(pyramid, level.shape, moving)

        while len(levels) > 1 and not exact and needs(levels[-1]) > room:
            levels = levels[:-1]
        solving = needs(levels[-1])
        helps = bool(domain.image.full) or (exact and solving > images)
        require_memory(self.limit, max(images, solving), ranks, resolution_helps=helps)
        return Pyramid(domain, levels)

    def most_bytes(self, fixed: Geometry, moving: Shape) -> float:
        """What a run at full resolution takes if the foreground fills its image, over all ranks."""
        domain = largest_domain(fixed)
        pyramid = Pyramid(domain, ())
        images = image_bytes(fixed.shape, moving, domain.shape, self.settings.dtype.itemsize)
        share = self.settings.resolution or 1
        finest = domain.level_shape(min(fixed.finest.spacing) / share)
        return max(images, self.solve_bytes(finest) + self.beside(pyramid, finest, moving))

    def beside(self, pyramid: Pyramid, padded: Shape, moving: Shape) -> float:
        """`beside_bytes` on a level. A stationary solve has those in its working blocks."""
        if self.settings.flow != "staged":
            return 0
        voxels = prod(pyramid.domain.image.shape) + prod(moving)
        cells = prod(padded) * (1 + self.settings.symmetric)  # Each side has its own map.
        return beside_bytes(cells, voxels, len(moving), self.settings.dtype.itemsize)

    def solve_bytes(self, shape: Shape) -> float:
        """The least that a solve on a grid takes, summed over the ranks."""
        steps = self.settings.time_steps or max(shape) // 2  # motion of a tenth of the box
        if self.settings.flow == "staged":
            steps = min(steps, _STAGE_STEPS)
        tapes = (3 if self.settings.optimizer == "newton" else 1) * _tracks(self.settings)
        blocks = working_blocks(len(shape), self.settings)
        blocks += tapes * (fewest_states(steps) + 2 * len(shape))
        return blocks * prod(shape) * self.settings.dtype.itemsize


def limit_of(gigabytes: float | None, comm: Comm) -> float:
    """The bytes that a rank may use: the user's budget, or else the machine's. Collective."""
    return GB * gigabytes if gigabytes else available_bytes(comm)


def require_memory(
    limit: float, summed_bytes: float, ranks: int, *, resolution_helps: bool
) -> None:
    """Refuse work that cannot fit, with the rank count that would do."""
    room, needed = limit - START_UP_BYTES, START_UP_BYTES + summed_bytes / ranks
    if needed <= limit:
        return
    remedy = (
        f"{ceil(summed_bytes / room)} ranks with that much each would do"
        if room > 0
        else f"no number of ranks would do, as each takes {START_UP_BYTES / GB:.2g} GB to start"
    )
    raise TooLargeError(
        f"the budget of {limit / GB:.3g} GB of memory per rank is too small for this registration; "
        f"{remedy}. Or raise --memory to at least {ceil(1000 * needed / GB) / 1000:g} GB on "
        f"{ranks} rank{'s' * (ranks > 1)}{', or lower --resolution' * resolution_helps}"
    )


def require_reading(pair: Pair, request: Request, further_voxels: int = 0) -> None:
    """Refuse two images that could not even be read and exported. Collective.

    Their foregrounds are not known yet, so the advice allows for the largest padded domain, and
    for the solve on it.
    """
    fixed, itemsize, ranks = pair.fixed.geometry, request.dtype.itemsize, pair.comm.size
    moving, further = pair.moving.geometry.shape, further_voxels * (itemsize + 1)
    least = image_bytes(fixed.shape, moving, (0,), itemsize) + further
    limit = limit_of(request["memory"], pair.comm)
    if START_UP_BYTES + least / ranks > limit:
        settings = replace(choose(request, fixed.ndim), further_pairs=len(request["also"] or ()))
        most = Budget(limit, settings).most_bytes(fixed, moving) + further
        require_memory(limit, most, ranks, resolution_helps=bool(fixed.full))
