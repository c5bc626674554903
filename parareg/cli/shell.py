"""A command typed in the shell of `srun --pty`. This runs before MPI is loaded."""

import os
import re
from collections.abc import MutableMapping
from pathlib import Path

_OF_THE_STEP = ("SLURM_STEP", "PMI_", "PMIX_")
_OF_MPIRUN = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")  # Open MPI's, and MPICH's
_INTERACTIVE = re.compile(rb"[^\0]*sh\0(--[a-z]+\0|-[il]+\0)*")  # a shell with nothing to run


def leave_the_shells_step(environment: MutableMapping[str, str] = os.environ) -> None:
    """Such a command inherits the step's variables, and MPI would look for its other tasks."""
    if "SLURM_PTY_PORT" not in environment or any(name in environment for name in _OF_MPIRUN):
        return
    try:
        task = Path("/proc", environment["SLURM_TASK_PID"], "cmdline").read_bytes()
    except (KeyError, OSError):
        return
    if _INTERACTIVE.fullmatch(task):
        for name in [name for name in environment if name.startswith(_OF_THE_STEP)]:
            del environment[name]
