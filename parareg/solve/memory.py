"""The memory budget of a rank, and the model that says what fits in it."""

import os
import resource
import sys
from contextlib import suppress
from dataclasses import dataclass
from math import ceil, prod
from pathlib import Path

from mpi4py import MPI

from parareg.errors import InputError
from parareg.model.tape import fewest_states
from parareg.optimize.lbfgs import MEMORY
from parareg.settings.options import Options
from parareg.spectral.field import Shape
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Comm, reduce

GB = 1e9
START_UP_BYTES = 110e6  # Python, the libraries, MPI and cache-sized work arrays
_USABLE_SHARE = 0.85  # of what the machine offers


def available_bytes(comm: Comm) -> float:
    """A rank's share of what its node, cgroup and SLURM job allow; the least of all. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    sharing = node.size
    node.Free()
    share = _USABLE_SHARE * min(_node_limits()) / sharing
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        share = min(share, address_space / 2)  # libraries reserve much that they never touch
    return float(reduce(comm, share, MPI.MIN))


def peak_bytes(comm: Comm) -> float:
    """The most that any rank has held so far. Collective."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with suppress(OSError):  # Linux counts the parent's memory at the fork in ru_maxrss
        peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return float(reduce(comm, peak * (1 if sys.platform == "darwin" else 1024), MPI.MAX))


def working_blocks(ndim: int, options: Options) -> int:
    """The scalar blocks that a level's solve holds besides its trajectory, a checkpoint's too."""
    vectors = 12 + (2 * MEMORY + 2 if options.optimizer == "lbfgs" else 7)
    tensors = ndim * (ndim + 1) // 2
    penalties = bool(options.strain_limit) + (options.regularizer in ("shear", "tv"))
    scalars = 22 + (10 if options.jacobian_bounds else 0)
    return ndim * vectors + 2 * tensors + penalties * 3 * (tensors + 2) + scalars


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
    options: Options

    @classmethod
    def of(cls, options: Options, comm: Comm) -> "Budget":
        """The user's budget, or else the machine's. Collective."""
        return cls(GB * options.memory if options.memory else available_bytes(comm), options)

    def capacity(self, grid: Grid) -> float:
        """The blocks of `grid` that are left for a trajectory."""
        block = prod(side.stop for side in grid.layout.box_of(0)) * grid.dtype.itemsize
        return (self.limit - START_UP_BYTES) / block - working_blocks(grid.ndim, self.options)

    def solve_bytes(self, shape: Shape) -> float:
        """The least that a solve on a grid takes, summed over the ranks."""
        steps = self.options.time_steps or max(shape) // 2  # motion of a tenth of the box
        tapes = 3 if self.options.optimizer == "newton" else 1
        blocks = working_blocks(len(shape), self.options)
        blocks += tapes * (fewest_states(steps) + 2 * len(shape))
        return blocks * prod(shape) * self.options.dtype.itemsize

    def require(self, summed_bytes: float, ranks: int) -> None:
        """Refuse work that cannot fit, with the rank count that would do."""
        room, needed = self.limit - START_UP_BYTES, START_UP_BYTES + summed_bytes / ranks
        if needed <= self.limit:
            return
        remedy = (
            f"{ceil(summed_bytes / room)} ranks with that much each would do"
            if room > 0
            else f"no number of ranks would do, as each takes {START_UP_BYTES / GB:.2g} GB to start"
        )
        raise InputError(
            f"this registration needs at least {needed / GB:.3g} GB of memory per rank on "
            f"{ranks} rank{'s' * (ranks > 1)}, but the budget is {self.limit / GB:.3g} GB; "
            f"{remedy}. Or raise --memory, or lower --resolution"
        )


def _node_limits() -> list[float]:
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, IndexError):
        limits.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    for path in _cgroup_limit_files():
        with suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    with suppress(KeyError, ValueError):
        megabytes = os.environ.get("SLURM_MEM_PER_NODE") or (
            int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])
        )
        limits.append(2**20 * int(megabytes) or limits[0])  # 0 asks for the whole node
    return limits


def _cgroup_limit_files() -> list[Path]:
    """The memory limits of this process's control groups and their parents, in v1 or v2."""
    files = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                own = Path(group.lstrip("/"))
                files += [
                    Path("/sys/fs/cgroup", controllers, each, name) for each in (own, *own.parents)
                ]
    return files
