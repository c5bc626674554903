"""Write one web page on which to check many runs by eye. It needs no server and no network.

The least confident runs come first. The arrow keys step through them, the space bar flips between
the fixed and the warped image, G and B mark a run as good or bad, and S saves the marks as CSV.
"""

import argparse

from parareg.cli.output import show
from parareg.spectral.ranks import Comm
from parareg.workflows.review import review

EXAMPLES = """\
examples:
  parareg review subjects/* -o review.html
  parareg review study cohort -o review.html --ranks auto
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("folders", metavar="DIR", nargs="+", help="a result, or the folder of many runs")
    add("-o", "--output", metavar="PAGE.html", required=True, help="the page to write")
    add("--overwrite", action="store_true", help="replace a file that is no review page")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Write the page, and return the exit code."""
    path = review(*args.folders, output=args.output, overwrite=args.overwrite, comm=comm)
    if comm.rank == 0:
        show(f"Wrote {path}")
    return 0
