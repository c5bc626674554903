"""`collect`: a sweep's table and its plot."""

import os
from pathlib import Path

from parareg.io.atomic import check_writable, write_bytes
from parareg.spectral.ranks import WORLD, Comm, ending_all_ranks, on_root
from parareg.workflows.batch.table import Row, as_csv
from parareg.workflows.sweep.plot import draw
from parareg.workflows.sweep.study import Study
from parareg.workflows.sweep.table import in_order, rows_of

TABLE, PLOT = "results.csv", "results.png"


def collect(
    sweep: str | os.PathLike[str], *, sort: str = "index", comm: Comm | None = None
) -> list[Row]:
    """Write a sweep's results.csv and results.png, and return the table's rows. Collective.

    Args:
        sweep: A sweep's folder, or its TOML file.
        sort: The column to order the rows by, the least first; `match` puts the worst on top.
        comm: Any intracommunicator; by default the world.
    """
    comm = comm or WORLD
    with ending_all_ranks(comm):
        return write_results(on_root(comm, lambda: Study.at(Path(sweep))), sort, comm)


def write_results(study: Study, sort: str, comm: Comm) -> list[Row]:
    """The same, for a study that has been read. Collective."""
    rows = on_root(comm, lambda: in_order(rows_of(study), sort))
    check_writable(study.folder / TABLE, comm)
    write_bytes(study.folder / TABLE, as_csv(rows), comm)
    write_bytes(study.folder / PLOT, on_root(comm, lambda: draw(rows)), comm)
    return rows
