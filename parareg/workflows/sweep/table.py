"""What has become of a sweep's runs, as the rows of a table. Nothing here communicates."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from parareg.errors import InputError, PararegError
from parareg.results.contents import CHECKPOINT, SUMMARY
from parareg.settings.rules import suggestion
from parareg.workflows.batch.table import Row, columns_of
from parareg.workflows.sweep.comparison import other_inputs, other_options
from parareg.workflows.sweep.one_run import EVALUATION, FAILURE
from parareg.workflows.sweep.stamps import Stamps
from parareg.workflows.sweep.study import Run, Study

_MEASURES = (
    "converged", "stop_reason", "iterations", "pde_solves", "hessian_products", "objective_rel",
    "residual_rel", "gradient_rel", "ranks", "peak_memory_mb",
)  # fmt: skip
_OURS = {
    *_MEASURES, "index", "run", "pair", "status", "message", "doubts", "match", "match_before",
    "folds", "seconds", "solve_seconds", "chosen_beta_v", "dice", "dice_before", "mean_label_dice",
    "confidence", "version",
}  # fmt: skip
_OUR_STARTS = ("det_f_", "jacobian_")


def rows_of(study: Study, runs: Sequence[Run] | None = None) -> list[Row]:
    """A row per run, whatever its state; by default for all of them."""
    rows = []
    for run in study.runs if runs is None else runs:
        row = {"index": run.index, "run": run.name, "pair": run.pair["name"], "status": ""}
        row |= {side: run.pair[side] for side in ("fixed", "moving")}
        row |= {_own_title(title): cell for title, cell in run.pair.get("columns", {}).items()}
        row |= run.options | _outcome(run, study)
        rows.append(row | {name: row.get(name) for name in ("confidence", "version")})
    return rows


def in_order(rows: list[Row], column: str) -> list[Row]:
    """The rows by one column, the least first. Rows that lack it come before all others."""
    if column not in (columns := {"match", *columns_of(rows)}):
        raise InputError(f"the table has no column {column!r}{suggestion(column, columns)}")

    def place(row: Row) -> tuple[int, Any]:
        value = row.get(column)
        try:
            return (0, 0) if value in (None, "") else (1, float(value))
        except (TypeError, ValueError):
            return 2, str(value)

    return sorted(rows, key=place)


def _own_title(title: str) -> str:
    """A column of the user's table of pairs must not hide one of ours."""
    return f"pair_{title}" if title in _OURS or title.startswith(_OUR_STARTS) else title


def _outcome(run: Run, study: Study) -> Row:
    """A failure is told only if the folder lacks a current result, which a slip cannot spoil."""
    folder = study.folder_of(run)
    try:
        row = _stored_outcome(run, study, folder)
        if row["status"] not in ("done", "irregular") and (folder / FAILURE).exists():
            message = (folder / FAILURE).read_text("utf-8", "backslashreplace")
            return {"status": "failed", "message": message.strip()}
    except PararegError as error:
        return {"status": "failed", "message": str(error)}
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        return {"status": "failed", "message": f"the files in {folder} are damaged: {error!r}"}
    return row


def _stored_outcome(run: Run, study: Study, folder: Path) -> Row:
    if differences := other_options(run, study):
        return {"status": "outdated", "message": "; ".join(differences)}
    if (folder / CHECKPOINT).exists():
        return {"status": "unfinished"}
    if not (folder / SUMMARY).exists():
        return {"status": "missing"}
    summary, now = json.loads((folder / SUMMARY).read_bytes()), Stamps.of(run)
    if differences := other_inputs(run, study, summary, now):
        return {"status": "outdated", "message": "; ".join(differences)}
    return _measures(summary) | (_overlap(folder, summary, now) if run.labels else {})


def _measures(summary: dict[str, Any]) -> Row:
    row: Row = {"status": "irregular" if summary["shortfall"] else "done"}
    if match := summary.get("match"):  # older summaries have neither
        row |= {"match_before": match["before"], "match": match["after"]}
    row["confidence"] = summary.get("confidence")
    if "doubts" in summary:
        row["doubts"] = " | ".join(summary["doubts"])
    row |= {name: summary[name] for name in _MEASURES}
    if summary["beta_search"]:
        row["chosen_beta_v"] = summary["beta_v"]
    for name in ("det_f", "jacobian"):
        row |= {f"{name}_{end}": summary[name][end] for end in ("min", "max")}
    return row | {
        "folds": summary["jacobian"]["folds"],
        "seconds": summary["seconds"]["total"],
        "solve_seconds": summary["seconds"]["solve"],
        "version": summary["version"],
        "message": summary["shortfall"],
    }


def _overlap(folder: Path, summary: dict[str, Any], now: Stamps) -> Row:
    stored = Stamps.read(folder, summary)
    # A summary that lists its files is of a release that would have left stamps.
    is_current = now.labels in (None, stored.labels) if stored else "files" not in summary
    if not (is_current and (folder / EVALUATION).exists()):
        return {"status": "unfinished", "message": "its labels have not been evaluated"}
    scores = json.loads((folder / EVALUATION).read_bytes())
    return {
        "dice_before": scores["union"]["before"]["dice"],
        "dice": scores["union"]["after"]["dice"],
        "mean_label_dice": scores["mean_label_dice"]["after"],
    }
