"""A sweep's runs as a review page lists them. Nothing here communicates."""

from parareg.workflows.batch.reviewing import Listed, listed_run
from parareg.workflows.sweep.study import Study
from parareg.workflows.sweep.table import rows_of


def listed_runs(study: Study, prefix: str = "") -> list[Listed]:
    """An entry for each run, with the status that `collect` gives it."""
    return [
        listed_run(prefix + run.name, study.folder_of(run), row["status"], row.get("message") or "")
        for run, row in zip(study.runs, rows_of(study), strict=True)
    ]
