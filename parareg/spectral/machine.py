"""What the machine offers a rank: its memory and its libraries."""

import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from parareg.errors import RunError
from parareg.spectral.ranks import MAX, MIN, Comm, on_this_node, reduce

GB = 1e9
_USABLE_SHARE = 0.85  # of what the machine offers
_MPI_LIBRARY = re.compile(r"/\S*/libmpi(?:ch|_cray|_gnu\w*|_intel)?\.so[.\d]*$", re.MULTILINE)

_agreed_shares: list[float] = []


@contextmanager
def shared_among(comm: Comm) -> Iterator[None]:
    """Within this, a group of `comm`'s ranks does not take the node for its own. Collective."""
    _agreed_shares.append(available_bytes(comm))
    try:
        yield
    finally:
        _agreed_shares.pop()


def available_bytes(comm: Comm) -> float:
    """A rank's share of what its node, cgroup and SLURM job allow; the least of all. Collective."""
    if _agreed_shares:
        return _agreed_shares[-1]
    with on_this_node(comm) as node:
        share = _USABLE_SHARE * min(_node_limits()) / node.size
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        share = min(share, address_space / 2)  # libraries reserve much that they never touch
    return float(reduce(comm, share, MIN))


def peak_bytes(comm: Comm) -> float:
    """The most that any rank has held so far. Collective."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with suppress(OSError):  # Linux counts the parent's memory at the fork in ru_maxrss
        peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return float(reduce(comm, peak * (1 if sys.platform == "darwin" else 1024), MAX))


def loaded_mpi_libraries() -> list[str]:
    """The files of the MPIs in this process, where the system tells. More than one is a fault."""
    with suppress(OSError):
        mapped = Path("/proc/self/maps").read_text(errors="replace")
        return sorted(set(_MPI_LIBRARY.findall(mapped)))
    return []


def require_fftw(precision: str) -> None:
    """Say why FFTW is missing in precision `f` or `d`, where mpi4py-fft would only assert."""
    if precision.upper() in import_module("mpi4py_fft.fftw").fftlib:
        return
    cause = "it was not found"
    try:
        import_module(f"mpi4py_fft.fftw.fftw{'f' * (precision == 'f')}_xfftn")
    except ImportError as error:
        cause = str(error)
    raise RunError(
        f"mpi4py-fft cannot load FFTW in {'single' if precision == 'f' else 'double'} precision "
        f"({cause}); load the FFTW module that it was built on, which must have the threads "
        "libraries too, or see 'parareg doctor'"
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
