"""Gather a sweep in results.csv, a row per run, and plot its mismatch against det F in results.png.

A run's status is done, irregular (its map folds or misses its bounds), failed, unfinished,
missing, or outdated (it ran with other images or options than the sweep now gives).
"""

import argparse
from collections import Counter
from pathlib import Path

from parareg.cli.output import show
from parareg.spectral.ranks import Comm, on_root
from parareg.workflows.sweep.collecting import PLOT, TABLE, write_results
from parareg.workflows.sweep.study import Study

EXAMPLES = """\
examples:
  parareg collect study
  parareg collect study.toml --sort match
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("sweep", metavar="SWEEP_DIR", help="a sweep's folder, or its TOML file")
    parser.add_argument(
        "--sort", metavar="COLUMN", default="index",
        help="order the rows by a column, the least first; match puts the worst runs on top",
    )  # fmt: skip


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Write the table and the plot, and return the exit code."""
    study = on_root(comm, lambda: Study.at(Path(args.sweep)))
    rows = write_results(study, args.sort, comm)
    if comm.rank == 0:
        states = Counter(row["status"] for row in rows)
        states["with doubts"] = sum(bool(row.get("doubts")) for row in rows)
        show("Runs: " + ", ".join(f"{count} {status}" for status, count in states.items() if count))
        show(f"Wrote {study.folder / TABLE} and {study.folder / PLOT}")
    return 0
