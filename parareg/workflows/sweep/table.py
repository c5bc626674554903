"""What has become of a sweep's runs, as rows and as CSV. Nothing here communicates."""

import csv
import io
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from parareg.errors import InputError
from parareg.results.folder import CHECKPOINT, SUMMARY
from parareg.settings.rules import suggestion
from parareg.workflows.sweep.one_run import EVALUATION, FAILURE
from parareg.workflows.sweep.pairs import PATHS
from parareg.workflows.sweep.study import Run, Study

Row: TypeAlias = dict[str, Any]

_MEASURES = (
    "converged", "stop_reason", "iterations", "pde_solves", "hessian_products", "objective_rel",
    "residual_rel", "gradient_rel", "ranks", "peak_memory_mb",
)  # fmt: skip
_OURS = {
    *_MEASURES, "index", "run", "pair", "status", "message", "doubts", "match", "match_before",
    "folds", "seconds", "solve_seconds", "chosen_beta_v", "dice", "dice_before", "mean_label_dice",
}  # fmt: skip
_NUMBER = re.compile(r"[+-][0-9]*[.,]?[0-9]+")
_OUR_STARTS = ("det_f_", "jacobian_")
_FORMULA_STARTS = tuple("=+-@\N{FULLWIDTH EQUALS SIGN}\N{FULLWIDTH PLUS SIGN}")


def rows_of(study: Study, runs: Sequence[Run] | None = None) -> list[Row]:
    """A row per run, whatever its state; by default for all of them."""
    rows = []
    for run in study.runs if runs is None else runs:
        row = {"index": run.index, "run": run.name, "pair": run.pair["name"], "status": ""}
        row |= {side: run.pair[side] for side in ("fixed", "moving")}
        row |= {_own_title(title): cell for title, cell in run.pair.get("columns", {}).items()}
        rows.append(row | run.options | _outcome(run, study.folder_of(run)))
    return rows


def in_order(rows: list[Row], column: str) -> list[Row]:
    """The rows by one column, the least first. Rows that lack it come before all others."""
    if column not in (columns := {"match", *_columns(rows)}):
        raise InputError(f"the table has no column {column!r}{suggestion(column, columns)}")

    def place(row: Row) -> tuple[int, Any]:
        value = row.get(column)
        try:
            return (0, 0) if value in (None, "") else (1, float(value))
        except (TypeError, ValueError):
            return 2, str(value)

    return sorted(rows, key=place)


def as_csv(rows: list[Row]) -> bytes:
    """The rows under all their columns, with the message last."""
    columns, text = _columns(rows), io.StringIO()
    writer = csv.writer(text, lineterminator="\r\n")
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def _columns(rows: list[Row]) -> list[str]:
    names = dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row)
    return [*(name for name in names if name != "message"), "message"]


def _own_title(title: str) -> str:
    """A column of the user's table of pairs must not hide one of ours."""
    return f"pair_{title}" if title in _OURS or title.startswith(_OUR_STARTS) else title


def _outcome(run: Run, folder: Path) -> Row:
    try:
        if (folder / FAILURE).exists():
            message = (folder / FAILURE).read_text("utf-8", "backslashreplace")
            return {"status": "failed", "message": message.strip()}
        if not (folder / SUMMARY).exists():
            return {"status": "unfinished" if (folder / CHECKPOINT).exists() else "missing"}
        summary = json.loads((folder / SUMMARY).read_bytes())
        if changed := [
            name
            for name, value in run.options.items()
            if value not in (summary["options"].get(name), "auto") and name not in PATHS
        ]:
            return {"status": "outdated", "message": f"it ran with another {', '.join(changed)}"}
        return _measures(summary) | _overlap(run, folder)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        return {"status": "failed", "message": f"the files in {folder} are damaged: {error!r}"}


def _measures(summary: dict[str, Any]) -> Row:
    row = {"status": "irregular" if summary["shortfall"] else "done"}
    if match := summary.get("match"):  # older summaries have neither
        row |= {"match_before": match["before"], "match": match["after"]}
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
        "message": summary["shortfall"],
    }


def _overlap(run: Run, folder: Path) -> Row:
    if "fixed_labels" not in run.pair:
        return {}
    if not (folder / EVALUATION).exists():
        return {"status": "unfinished", "message": "its labels have not been evaluated"}
    scores = json.loads((folder / EVALUATION).read_bytes())
    return {
        "dice_before": scores["union"]["before"]["dice"],
        "dice": scores["union"]["after"]["dice"],
        "mean_label_dice": scores["mean_label_dice"]["after"],
    }


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    if isinstance(value, list):
        value = " ".join(map(str, value))
    risky = isinstance(value, str) and (value[:1].isspace() or value.startswith(_FORMULA_STARTS))
    return f"'{value}" if risky and not _NUMBER.fullmatch(value) else value
