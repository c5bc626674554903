"""Ranks that were launched with too few cores."""

import os

from parareg.spectral.ranks import MAX, Comm, on_this_node, reduce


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
