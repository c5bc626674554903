"""Usage: faults.py [ACTION@PLACE:CALL] WORD ...

Runs parareg with even small grids spread over all ranks. The last rank meets ACTION just before
the CALL-th call of PLACE.
"""

import errno
import os
import signal
import sys
from itertools import count

from mpi4py import MPI

from parareg.cli.main import main
from parareg.cli.progress import ProgressTable
from parareg.io import hdf5
from parareg.io.images import nifti, raw, stream  # noqa: F401
from parareg.model.transport import Transport
from parareg.settings import limits

# Imported now, the reader of headers keeps the sound function: "reading" is that of the values.
PLACES = {
    "reading": (raw, "unpacking"),
    "solving": (Transport, "adjoint"),
    "iteration": (ProgressTable, "add"),
    "writing": (hdf5, "_write_blocks"),
    "flushing": (hdf5, "flush"),
    "exporting": (stream, "_pack"),
}
ERRORS = {
    "bug": ZeroDivisionError("injected"),
    "memory": MemoryError("injected"),
    "disk": OSError(errno.ENOSPC, "injected"),
}


def inject(fault):
    action, place, call = fault.replace("@", ":").split(":")
    owner, name = PLACES[place]
    original, calls = getattr(owner, name), count(1)

    def faulty(*args, **keywords):
        if next(calls) == int(call):
            if action in ERRORS:
                raise ERRORS[action]
            os.kill(os.getpid(), signal.Signals[f"SIG{action}"])
        return original(*args, **keywords)

    setattr(owner, name, faulty)


if __name__ == "__main__":
    limits.FEWEST_POINTS_PER_RANK = 1
    if sys.argv[1] and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        inject(sys.argv[1])
    sys.exit(main(sys.argv[2:]))
