"""What has become of a sweep's runs, as rows and as CSV. Nothing here communicates."""

import csv
import io
import json
from pathlib import Path
from typing import Any, TypeAlias

from parareg.results.folder import CHECKPOINT, SUMMARY
from parareg.workflows.sweep.one_run import EVALUATION, FAILURE
from parareg.workflows.sweep.study import Run, Study

Row: TypeAlias = dict[str, Any]

_MEASURES = (
    "converged", "stop_reason", "iterations", "pde_solves", "hessian_products", "objective_rel",
    "residual_rel", "gradient_rel", "ranks", "peak_memory_mb",
)  # fmt: skip
_FORMULA_STARTS = tuple("=+-@\N{FULLWIDTH EQUALS SIGN}\N{FULLWIDTH PLUS SIGN}")


def rows_of(study: Study) -> list[Row]:
    """A row per run, whatever its state."""
    return [
        {"index": run.index, "run": run.name, "pair": run.pair["name"], "status": ""}
        | {side: run.pair[side] for side in ("fixed", "moving")}
        | run.options
        | _outcome(run, study.folder / run.name)
        for run in study.runs
    ]


def as_csv(rows: list[Row]) -> bytes:
    """The rows under all their columns, with the message last."""
    columns = dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row)
    columns.pop("message", None)
    text = io.StringIO()
    writer = csv.DictWriter(text, [*columns, "message"], lineterminator="\r\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def _outcome(run: Run, folder: Path) -> Row:
    try:
        if (folder / FAILURE).exists():
            return {"status": "failed", "message": (folder / FAILURE).read_text("utf-8").strip()}
        if not (folder / SUMMARY).exists():
            return {"status": "unfinished" if (folder / CHECKPOINT).exists() else "missing"}
        summary = json.loads((folder / SUMMARY).read_bytes())
        if changed := [
            name
            for name, value in run.options.items()
            if value != summary["options"].get(name) and not str(value).startswith("/")
        ]:
            return {"status": "outdated", "message": f"it ran with another {', '.join(changed)}"}
        return _measures(summary) | _overlap(run, folder)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        return {"status": "failed", "message": f"the files in {folder} are damaged: {error!r}"}


def _measures(summary: dict[str, Any]) -> Row:
    row = {"status": "irregular" if summary["shortfall"] else "done"}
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
    return f"'{value}" if risky else value
