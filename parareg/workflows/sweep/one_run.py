"""One run of a sweep: skipped if it is finished, and resumed if it was broken off. Collective."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from parareg.errors import InputError, PararegError, StoppedError
from parareg.io.drafts import write_bytes
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Sources
from parareg.settings.request import Request
from parareg.solve.state import Iteration
from parareg.spectral.ranks import Comm, ending_all_ranks, on_root
from parareg.workflows.pair import Run as PairRun
from parareg.workflows.pair import register_pair
from parareg.workflows.sweep.study import MANIFEST, Run, Study
from parareg.workflows.watch import Watch

EVALUATION, FAILURE = "evaluation.json", "failure.txt"


def announce(study: Study, comm: Comm) -> None:
    """List the runs in the sweep's folder, so that `collect` knows which are missing."""

    def write() -> None:
        draft = study.folder / f".{uuid4().hex}.part"  # an array's tasks all do this at once
        try:
            study.folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(study.manifest())
            draft.replace(study.folder / MANIFEST)
        except OSError as error:
            raise InputError(
                f"cannot write to the sweep's folder {study.folder}: {error.strerror}; "
                "set output in the sweep file"
            ) from None

    on_root(comm, write)


def perform(
    run: Run,
    study: Study,
    comm: Comm,
    callback: Callable[[Iteration], object] | None = None,
    stop: Callable[[], bool] | None = None,
) -> dict[str, Any]:
    """Bring a run to its end, and return its summary. An error is noted in its folder too."""
    pair, folder = run.pair, study.folder / run.name
    try:
        with ending_all_ranks(comm):
            notes, spacing = Notes(comm, quiet=False), pair.get("spacing") or None
            result = register_pair(
                Sources(comm, pair["fixed"], pair["moving"], spacing),
                Request.of(run.options, study.defaults),
                PairRun(notes, Watch(callback, stop), folder, resume=True),
            )
        if "fixed_labels" in pair:
            labels = pair["fixed_labels"], pair["moving_labels"]
            scores = result.evaluate(*labels, only=pair.get("only"))
            write_bytes(folder / EVALUATION, json.dumps(scores, indent=2).encode(), comm)
    except PararegError as error:
        _note_failure(folder, None if isinstance(error, StoppedError) else str(error), comm)
        raise
    _note_failure(folder, None, comm)
    return result.summary


def _note_failure(folder: Path, message: str | None, comm: Comm) -> None:
    def write() -> None:
        with suppress(OSError):  # the failure may be that nothing can be written
            if message is None:
                (folder / FAILURE).unlink()
            else:
                folder.mkdir(exist_ok=True)
                (folder / FAILURE).write_text(message + "\n", "utf-8", "backslashreplace")

    on_root(comm, write)
