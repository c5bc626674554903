"""`measure`: the volumes of regions, for one result or a cohort."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from parareg.errors import InputError
from parareg.io.atomic import check_writable, write_bytes
from parareg.io.geometry import Geometry
from parareg.io.images import ImageLike
from parareg.io.placed import Placed
from parareg.results.contents import CHECKPOINT, RESULT
from parareg.results.evaluation import Selection, read_labels
from parareg.results.folder import guard_output
from parareg.results.guard import output_path
from parareg.results.result import Result, load
from parareg.results.volumes import regional_volumes
from parareg.results.warping import warn
from parareg.spectral.ranks import WORLD, Comm, checked_comm, ending_all_ranks, on_root
from parareg.workflows.batch.contents import TABLES
from parareg.workflows.batch.members import listed
from parareg.workflows.batch.table import Row, as_csv
from parareg.workflows.entry import entry_point
from parareg.workflows.review import runs_in
from parareg.workflows.sweep.collecting import TABLE
from parareg.workflows.sweep.study import MANIFEST, Study

_MOST_NAMED = 3  # in one warning


class _Run(NamedTuple):
    """What is to be measured. A batch's run that did not finish has no result."""

    name: str
    result: Result | None
    status: str
    troubles: list[str]
    labels: Any = None  # the fixed ones that its sweep gives it


@entry_point
def measure(
    *results: Result | str | os.PathLike[str],
    fixed_labels: ImageLike | None = None,
    moving_labels: ImageLike | None = None,
    only: str | Iterable[int] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    ranks: int | str | None = None,
    comm: Comm | None = None,
) -> list[Row]:
    """Measure each region's volume on both sides: a row per result and label. Collective.

    Args:
        *results: Results, or the folders of results, sweeps, series and templates; or one list.
        fixed_labels: The regions, in the fixed space. A sweep's pairs may bring their own.
        moving_labels: The regions in the moving space, in place of those.
        only: The labels that count, as numbers or as text such as "1-32,40".
        output: A CSV file for the rows. Without one, nothing is written.
        overwrite: Replace an `output` that parareg did not write. An input is never replaced.
        ranks: Start so many ranks on this machine for the call; "auto" is one for each core.
        comm: Any intracommunicator; by default that of a `Result` among the results, or the world.
    """
    given: list[Any] = listed(results)
    comm = checked_comm(comm, next((r.comm for r in given if isinstance(r, Result)), WORLD))
    if not given or not all(isinstance(each, Result | str | os.PathLike) for each in given):
        raise InputError("give results, or the folders of results, sweeps, series or templates")
    if fixed_labels is not None and moving_labels is not None:
        raise InputError("--fixed-labels and --moving-labels exclude each other here; give one")
    if output is not None and output_path(output).suffix.lower() != ".csv":
        raise InputError(f"the measures are a table, so {output} must end in .csv")
    side = "fixed" if moving_labels is None else "moving"
    labels = fixed_labels if moving_labels is None else moving_labels
    wanted = None if only is None else Selection.of(only)
    with ending_all_ranks(comm):
        runs = [run for place, each in enumerate(given, 1) for run in _runs_of(each, place, comm)]
        _check(runs, labels is not None, side, comm)
        if output is not None:
            guard_output(output, [labels, *_inputs(given, runs)], comm, overwrite=overwrite)
            check_writable(Path(output), comm)
        rows = list(_rows(runs, labels, side, wanted, comm))
        if beyond := [row["result"] for row in rows if row.get("outside")]:
            warn(
                comm,
                f"in {_some(beyond)}, regions reach beyond an image, where their volume is a "
                "guess; the column outside gives the share",
            )
        if output is not None:
            write_bytes(Path(output), as_csv(rows), comm)
    return rows


def _runs_of(given: Any, place: int, comm: Comm) -> list[_Run]:
    if isinstance(given, Result):
        if given.comm.size != comm.size:
            raise InputError("a result is held by other ranks; save it, and give its folder")
        return [
            _finished(str(given.filename.parent) if given.filename else f"result {place}", given)
        ]
    name, folder = os.fspath(given), Path(given)
    alone = (folder / RESULT, folder / CHECKPOINT)
    if on_root(comm, lambda: folder.is_file() or any(map(os.path.exists, alone))):
        return [_finished(name, load(folder, comm=comm))]
    entries, labels = on_root(comm, lambda: (runs_in(name), _labels_of_sweep(folder)))
    return [
        _Run(
            shown.name,
            load(member, comm=comm) if member else None,
            shown.status,
            list(shown.troubles),
            labels.get(member),
        )
        for shown, member, *_ in entries
    ]


def _finished(name: str, result: Result) -> _Run:
    shortfall = result.summary.get("shortfall")
    troubles = filter(None, [shortfall, *result.summary.get("doubts", ())])
    return _Run(name, result, "irregular" if shortfall else "done", list(troubles))


def _labels_of_sweep(folder: Path) -> dict[Path | None, str]:
    if not (folder / MANIFEST).exists():
        return {}
    study = Study.of_folder(folder)
    return {study.folder_of(run): run.labels[0] for run in study.runs if run.labels}


def _check(runs: list[_Run], has_labels: bool, side: str, comm: Comm) -> None:
    """Refuse runs that cannot be measured, and warn of those that may not be comparable."""
    finished = [run for run in runs if run.result]
    if not finished:
        raise InputError(f"{_some([run.name for run in runs])} did not finish; go on with --resume")
    if not has_labels and (bare := [run.name for run in finished if not run.labels]):
        raise InputError(f"no regions are known for {_some(bare)}; give --fixed-labels")
    if lacking := [run.name for run in runs if not run.result]:
        warn(comm, f"there is no result of {_some(lacking)}, so no volume is given there")
    digests = (run.result.summary["fingerprints"].get(side) for run in runs if run.result)
    if has_labels and len(set(filter(None, digests))) > 1:
        warn(
            comm,
            f"the results have different {side} images; one label map serves them only if those "
            "are aligned with each other",
        )


def _inputs(given: list[Any], runs: list[_Run]) -> Iterator[Any]:
    """A batch's own table was written by parareg, and would pass for an earlier output."""
    for each in given:
        if not isinstance(each, Result):
            yield from (Path(each, table) for table in (TABLE, *TABLES.values()))
    for run in runs:
        yield from [run.labels, *run.result.sources] if run.result else ()


def _rows(
    runs: list[_Run], labels: Any, side: str, wanted: Selection | None, comm: Comm
) -> Iterator[Row]:
    last: tuple[Any, Geometry, Placed] | None = None  # A cohort's labels are read only once.
    for run in runs:
        found: list[Row] = [{}]
        if result := run.result:
            own, grid = run.labels if labels is None else labels, getattr(result, side)
            if not (last and last[0] is own and last[1].same_grid(grid)):
                last = own, grid, read_labels(own, f"{side} labels", grid, wanted, comm)
            inverse = side == "moving"
            found = regional_volumes(result.pair_map, last[2], result.summary, inverse=inverse)
            if all(row["outside"] == 1 for row in found):
                raise InputError(
                    f"none of the {side} labels lies where the images of {run.name} overlap; "
                    f"give labels in the space of its {side} image"
                )
        said = {"status": run.status, "message": " | ".join(run.troubles)}
        yield from ({"result": run.name} | row | said for row in found)


def _some(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {rest} more" * (rest > 0)
