"""Measure the volume of each labelled region, on the fixed and on the moving side of each result.

The table has a row per result and label. A region's volume on the other side is the integral of
the Jacobian over it, so one atlas on a template gives the volumes of a whole cohort.
"""

import argparse

from parareg.cli.output import show
from parareg.spectral.ranks import Comm
from parareg.workflows.measure import measure

EXAMPLES = """\
examples:
  parareg measure out --fixed-labels fixed_labels.nii.gz -o volumes.csv
  parareg measure cohort --fixed-labels atlas.nii.gz --only 17,53 -o hippocampi.csv
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add = parser.add_argument
    add("folders", metavar="DIR", nargs="+", help="a result, a sweep, a series or a template")
    add("--fixed-labels", metavar="FILE", help="the regions; a sweep's pairs may bring their own")
    add("--moving-labels", metavar="FILE", help="regions in the moving space, in place of those")
    add("--only", metavar="LABELS", help="the labels that count, such as 1-32,40")
    add("-o", "--output", metavar="TABLE.csv", required=True, help="the table to write")
    add("--overwrite", action="store_true", help="replace a table that parareg did not write")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Write the table, and return the exit code."""
    keywords = {k: v for k, v in vars(args).items() if k not in ("command", "folders")}
    rows = measure(args.folders, comm=comm, **keywords)
    if comm.rank == 0:
        show(f"Wrote {len(rows)} row{'s' * (len(rows) != 1)} to {args.output}")
    return 0
