"""Draw a result: before and after, residuals, the deformed grid, volume change, convergence."""

import argparse
from pathlib import Path

from parareg.cli.output import show
from parareg.results.contents import REPORT
from parareg.results.result import load
from parareg.spectral.ranks import Comm

EXAMPLES = """\
examples:
  parareg report out
  parareg report out --fixed moved/fixed.nii.gz --moving moved/moving.nii.gz -o figure.png
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("folder", metavar="DIR", help="the folder that register wrote")
    parser.add_argument("-o", "--output", metavar="FILE", help=f"by default DIR/{REPORT}")
    for side in ("fixed", "moving"):
        parser.add_argument(f"--{side}", metavar="FILE", help=f"the {side} image, if it has moved")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a FILE that parareg did not write"
    )


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Draw, and return the exit code."""
    result, given = load(args.folder, comm=comm), Path(args.folder)
    usual = (given.parent if given.is_file() else given) / REPORT
    path = usual if args.output is None else args.output
    result.report(path, fixed=args.fixed, moving=args.moving, overwrite=args.overwrite)
    if comm.rank == 0:
        show(f"Wrote {path}")
    return 0
