"""Mistakes in how the ranks were launched."""

import os
from collections.abc import Mapping

from parareg.errors import InputError
from parareg.spectral.ranks import MAX, Comm, mpi_library, on_this_node, reduce

# SLURM_NTASKS would not do: a batch script has it too, though it runs only once.
_TASK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_tasks(environment: Mapping[str, str] = os.environ) -> int:
    """How many processes the innermost launcher says that it started."""
    counts = (environment.get(name, "") for name in _TASK_COUNTS)
    return next((int(count) for count in counts if count.isdigit()), 1)


def check_launcher(comm: Comm) -> None:
    """Refuse to be one of N separate one-rank jobs, which would all write the same files."""
    if comm.size == 1 and (tasks := launched_tasks()) > 1:
        plugin = "pmix" if mpi_library().startswith("Open MPI") else "pmi2"
        raise InputError(
            f"the launcher started {tasks} processes, but MPI sees 1 rank in each: it belongs to "
            f"another MPI than {mpi_library()}. Use that library's mpirun, or srun --mpi={plugin}"
        )


def thread_warning(comm: Comm) -> str | None:
    """A warning if some node runs more threads than it has cores for. Collective."""
    cores = (
        os.sched_getaffinity(0)
        if hasattr(os, "sched_getaffinity")
        else set(range(os.cpu_count() or 1))
    )
    settings = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"))
    threads = max((int(setting) for setting in settings if setting.isdigit()), default=1)
    with on_this_node(comm) as node:
        ranks, usable = node.size, len(set().union(*node.allgather(cores)))
    crowding = float(reduce(comm, ranks * threads / usable, MAX))
    if crowding <= 1:
        return None
    remedy = (
        "set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1" if threads > 1 else "use fewer ranks"
    )
    return (
        f"ranks and threads oversubscribe the cores {crowding:.2g} times, which is slow; {remedy}"
    )
