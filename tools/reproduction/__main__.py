"""Redo the paper's experiments. The exit code is 1 if a reference value is missed."""

import argparse
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path

from mpi4py import MPI

from reproduction import models, reference, search, sliding

EXPERIMENTS = {"reference": reference, "search": search, "sliding": sliding, "models": models}

parser = argparse.ArgumentParser("tools/reproduce", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(EXPERIMENTS))
parser.add_argument("-o", "--output", type=Path, default=Path("reproduction"), help="for pictures")
with (
    open(os.devnull, "w") as nowhere,
    redirect_stdout(nowhere if MPI.COMM_WORLD.rank else sys.stdout),
):
    args = parser.parse_args()
    if unknown := set(args.names) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {min(unknown)!r}; choose from {list(EXPERIMENTS)}")
    met = [EXPERIMENTS[name].reproduce(args.output) for name in args.names or EXPERIMENTS]
MPI.COMM_WORLD.Barrier()
sys.exit(not all(met))
