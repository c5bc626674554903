"""`collect`: a sweep's table and its plot."""

import os
import re
from contextlib import suppress
from pathlib import Path

from parareg.io.atomic import check_writable, may_be_ours, write_bytes
from parareg.results.guard import refuse_replacing
from parareg.spectral.ranks import Comm, checked_comm, ending_all_ranks, on_root
from parareg.workflows.batch.table import Row, as_csv
from parareg.workflows.sweep.names import on_disk
from parareg.workflows.sweep.plot import draw
from parareg.workflows.sweep.study import Study
from parareg.workflows.sweep.table import in_order, rows_of

TABLE, PLOT = "results.csv", "results.png"
_OUR_COLUMNS = re.compile(rb"\W*index\W+run\W+pair\W+status\W")


def collect(
    sweep: str | os.PathLike[str], *, sort: str = "index", comm: Comm | None = None
) -> list[Row]:
    """Write a sweep's results.csv and results.png, and return the table's rows. Collective.

    Args:
        sweep: A sweep's folder, or its TOML file.
        sort: The column to order the rows by, the least first; `match` puts the worst on top.
        comm: Any intracommunicator; by default the world.
    """
    comm = checked_comm(comm)
    with ending_all_ranks(comm):
        return write_results(on_root(comm, lambda: Study.at(Path(sweep))), sort, comm)


def write_results(study: Study, sort: str, comm: Comm) -> list[Row]:
    """The same, for a study that has been read. Collective."""
    rows = on_root(comm, lambda: in_order(rows_of(study), sort))
    on_root(comm, lambda: _guard(study))
    check_writable(study.folder / TABLE, comm)
    write_bytes(study.folder / TABLE, as_csv(rows), comm)
    write_bytes(study.folder / PLOT, on_root(comm, lambda: draw(rows)), comm)
    return rows


def _guard(study: Study) -> None:
    """An earlier table is known by its first columns, and vouches for the plot beside it."""
    table, plot = study.folder / TABLE, study.folder / PLOT
    own = [plot] * may_be_ours(plot)
    with suppress(OSError), table.open("rb") as opened:
        own += [table, plot] * bool(_OUR_COLUMNS.match(opened.readline()))
    inputs = {name for run in study.runs for name in (*run.inputs, *run.labels)}
    inputs |= {on_disk(run.pair["table"]) for run in study.runs if "table" in run.pair}
    refuse_replacing([table, plot], inputs, own, "collect did not write it, so move it")
