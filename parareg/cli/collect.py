"""Gather a sweep in results.csv, a row per run, and plot its mismatch against det F in results.png.

A run's status is done, irregular (its map folds or misses its bounds), failed, unfinished,
missing, or outdated (it ran with other options than the sweep now gives).
"""

import argparse
from collections import Counter
from pathlib import Path

from parareg.io.drafts import check_writable, write_bytes
from parareg.spectral.ranks import Comm, on_root
from parareg.workflows.sweep.plot import draw
from parareg.workflows.sweep.study import Study
from parareg.workflows.sweep.table import as_csv, rows_of

EXAMPLES = """\
examples:
  parareg collect study
  parareg collect study.toml
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("sweep", metavar="SWEEP_DIR", help="a sweep's folder, or its TOML file")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Write the table and the plot, and return the exit code."""
    given = Path(args.sweep)
    study = on_root(comm, lambda: Study.read(given) if given.is_file() else Study.of_folder(given))
    table, plot = study.folder / "results.csv", study.folder / "results.png"
    check_writable(table, comm)
    rows = on_root(comm, lambda: rows_of(study))
    write_bytes(table, as_csv(rows), comm)
    write_bytes(plot, on_root(comm, lambda: draw(rows)), comm)
    if comm.rank == 0:
        states = Counter(row["status"] for row in rows)
        print("Runs:", ", ".join(f"{count} {status}" for status, count in states.items()))
        print(f"Wrote {table} and {plot}")
    return 0
