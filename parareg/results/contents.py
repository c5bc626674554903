"""The files of a result's folder, and which of them parareg wrote. Nothing here communicates."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py

from parareg.io.atomic import may_be_ours
from parareg.io.geometry import Geometry
from parareg.settings.rules import LOG_JACOBIANS, OUTPUT_NAMES, USUAL_OUTPUTS

RESULT, CHECKPOINT, SUMMARY, REPORT = "result.h5", "checkpoint.h5", "summary.json", "report.png"
BLOCKS = "unfinished_blocks"  # the folder that stands for the checkpoint of a run in blocks
PLAN = "plan.json"  # in that folder
DISPLACEMENT, INVERSE = "displacement.nii.gz", "inverse_displacement.nii.gz"
JACOBIAN, LINEAR = "jacobian.nii.gz", "linear_transform.mat"
MAPS = (DISPLACEMENT, INVERSE, JACOBIAN, LINEAR)
LOGARITHMS = tuple(f"{name}.nii.gz" for name in LOG_JACOBIANS)
WARPED = ("warped.nii.gz", "warped.png", "warped.tif", "warped.tiff", "warped.ome.zarr")
FRAME_MAPS = "frame_maps"  # It stands for result.h5 where a series is among the composed steps.
_FILES = {"warped": WARPED} | {f.partition(".")[0]: (f,) for f in (*MAPS, *LOGARITHMS, REPORT)}
_ALL = (SUMMARY, RESULT, CHECKPOINT, BLOCKS, *MAPS, *LOGARITHMS, *WARPED, REPORT, FRAME_MAPS)


def wanted_outputs(options: Mapping[str, Any]) -> list[str]:
    """The outputs that some options ask for, beside result.h5 and summary.json."""
    chosen = options.get("outputs")
    wanted = [] if options.get("no_export") else USUAL_OUTPUTS if chosen is None else chosen
    return [name for name in wanted if not (name == "report" and options.get("no_report"))]


def missing_outputs(folder: Path, wanted: Iterable[str]) -> list[str]:
    """Those of some outputs that a result's folder lacks."""
    own = set(own_files(folder))
    return [name for name in wanted if own.isdisjoint(_FILES[name])]


def planned_files(fixed: Geometry | None, wanted: Iterable[str] = OUTPUT_NAMES) -> list[str]:
    """The names that a run on the grid `fixed`, or on any grid, may write for some outputs."""
    warped = WARPED if fixed is None else WARPED[1:] if fixed.x_is_last else WARPED[:1]
    files = _FILES | {"warped": warped}
    return [SUMMARY, RESULT, CHECKPOINT, *(file for name in wanted for file in files[name])]


def stored_summary(folder: Path) -> dict[str, Any]:
    """What a folder's summary.json holds. It is empty if that is missing or damaged."""
    try:
        return dict(json.loads((folder / SUMMARY).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def own_files(folder: Path) -> list[str]:
    """The names of the files that a run has left in a folder, the summary first.

    A summary lists its run's files. For a run that has no such list, the usual names count.
    """
    summary = stored_summary(folder)
    stores = [name for name in (RESULT, CHECKPOINT) if _is_our_store(folder / name)]
    stores += [BLOCKS] * _is_our_folder(folder / BLOCKS)
    if "format_version" in summary:
        names = [SUMMARY, *stores, *_listed_files(summary)]
        names += [REPORT] * ("files" not in summary or may_be_ours(folder / REPORT))
    elif RESULT in stores:
        names = [*[SUMMARY] * (not summary), *stores, *MAPS, *WARPED, REPORT]
    else:
        names = [*[SUMMARY] * (not summary), *stores]
    return [name for name in _ALL if name in names and os.path.lexists(folder / name)]


def is_replaceable(path: Path, *, redraws: bool) -> bool:
    """Whether a single output may replace a file unasked: only an earlier such output.

    A file of a result is not one, but a command that `redraws` may replace the result's report.
    """
    if path.name in _ALL and path.name in own_files(path.parent):
        return redraws and path.name == REPORT
    return may_be_ours(path)


def _listed_files(summary: dict[str, Any]) -> Iterable[str]:
    if isinstance(files := summary.get("files"), list):
        return files
    options = summary.get("options")
    return () if isinstance(options, dict) and options.get("no_export") else (*MAPS, *WARPED)


def is_unfinished(folder: Path) -> bool:
    """Whether a folder holds a run that can be resumed."""
    return (folder / CHECKPOINT).exists() or _is_our_folder(folder / BLOCKS)


def _is_our_folder(path: Path) -> bool:
    """A run makes the folder, and at once writes its plan there, under a hidden name at first."""
    if not path.is_dir():
        return False
    return (path / PLAN).exists() or all(name.startswith(".") for name in os.listdir(path))


def _is_our_store(path: Path) -> bool:
    """A damaged file counts as ours, since --overwrite is the remedy that we offer for it."""
    if not path.is_file():
        return False
    try:
        with h5py.File(path, "r", locking=False) as file:
            return "format_version" in file.attrs
    except (OSError, KeyError, RuntimeError):
        return True
