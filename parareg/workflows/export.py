"""`export`: a result as the files that another tool's scripts expect."""

import os
from pathlib import Path

from parareg.errors import InputError
from parareg.io import bids
from parareg.io.atomic import check_writable, write_bytes, writing
from parareg.results.conversions import TARGETS
from parareg.results.folder import guard_output
from parareg.results.guard import output_path
from parareg.results.pixels import as_exported
from parareg.results.result import Result, load
from parareg.results.warping import warn
from parareg.spectral.ranks import Comm, ending_all_ranks, on_root
from parareg.workflows.entry import entry_point

TOOLS = (*TARGETS, "bids")


@entry_point
def export(
    result: Result | str | os.PathLike[str],
    *,
    to: str,
    output: str | os.PathLike[str],
    subject: str | None = None,
    session: str | None = None,
    space: str | None = None,
    overwrite: bool = False,
    ranks: int | str | None = None,
    comm: Comm | None = None,
) -> list[Path]:
    """Write a map as another tool keeps one, and return the files' paths. Collective.

    Args:
        result: A `Result`, or its folder.
        to: "ants", "itk", "fsl", "freesurfer" or "bids"; or "log-jacobian", for morphometry.
        output: What the files' names begin with. For "bids", the folder of derivatives.
        subject: For "bids", the subject's label; by default the one in its image's name.
        session: The same for the session.
        space: The same for the template.
        overwrite: Replace files that parareg did not write.
        ranks: Start so many ranks on this machine for the call; "auto" is one for each core.
        comm: The communicator that a folder is opened on; by default the world.
    """
    if not isinstance(result, Result | str | os.PathLike):
        raise InputError(f"the result must be a path or a Result, not {type(result).__name__}")
    if to not in TOOLS:
        raise InputError(f"--to must be one of {', '.join(TOOLS)}, not {to!r}")
    labels = {"subject": subject, "session": session, "space": space}
    if to != "bids" and (unused := [key for key, label in labels.items() if label is not None]):
        raise InputError(f"--{unused[0]} is for --to bids; leave it out")
    folder, target = output_path(output), TARGETS["itk" if to == "bids" else to]
    result = result if isinstance(result, Result) else load(result, comm=comm)
    comm, grids = result.comm, (result.fixed, result.moving)
    if (target.only_volumes or to == "bids") and any(
        grid.kind != "medical" or grid.ndim != 3 for grid in grids
    ):
        raise InputError(f"--to {to} needs two medical volumes; for these images use ants or itk")
    with ending_all_ranks(comm):
        if to == "bids":
            fixed, moving = (result.summary["inputs"][side] or side for side in ("fixed", "moving"))
            *within, doubts = bids.names_for(fixed, moving, labels)
            paths = [folder / each for each in within]
        else:
            paths, doubts = [Path(os.fspath(output) + ending) for ending in target.endings], []
        for path in paths:
            guard_output(path, result.sources, comm, overwrite=overwrite)
        for path in paths:
            check_writable(path, comm)
        for message in filter(None, [*doubts, result.summary.get("shortfall")]):
            warn(comm, message)
        # If this run is stopped, no file of an earlier map is left to pass for one of this map's.
        on_root(comm, lambda: _remove(paths))
        target.write(as_exported(result.pair_map), paths)
        if to == "bids" and not on_root(comm, (folder / bids.DESCRIPTION).exists):
            write_bytes(folder / bids.DESCRIPTION, bids.description(), comm)
    return paths


def _remove(paths: list[Path]) -> None:
    for path in paths:
        with writing(path):
            path.unlink(missing_ok=True)
