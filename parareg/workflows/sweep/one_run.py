"""One run of a sweep: skipped if it is finished, and resumed if it was broken off. Collective."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from parareg.errors import PararegError, StoppedError
from parareg.io.atomic import write_bytes
from parareg.prepare.notes import Notes
from parareg.spectral.ranks import SELF, Comm, describe, on_root
from parareg.workflows.pair import Run as PairRun
from parareg.workflows.pair import register_pair
from parareg.workflows.sweep.names import on_disk
from parareg.workflows.sweep.study import Run, Study
from parareg.workflows.watch import Watch

EVALUATION, FAILURE = "evaluation.json", "failure.txt"


def perform(run: Run, study: Study, notes: Notes, watch: Watch, comm: Comm) -> dict[str, Any]:
    """Bring a run to its end, and return its summary. An error is noted in its folder too."""
    pair, folder = run.pair, study.folder_of(run)
    try:
        how = PairRun(notes, watch, folder, resume=True)
        result = register_pair(run.sources(comm), run.request(study.defaults), how)
        if "fixed_labels" in pair:
            labels = on_disk(pair["fixed_labels"]), on_disk(pair["moving_labels"])
            scores = result.evaluate(*labels, only=pair.get("only"))
            write_bytes(folder / EVALUATION, json.dumps(scores, indent=2).encode(), comm)
    except PararegError as error:
        _note_failure(folder, None if isinstance(error, StoppedError) else str(error), comm)
        raise
    except Exception as error:
        _note_failure(folder, describe(error, comm), SELF)  # the other ranks may not share it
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
                (folder / FAILURE).write_text(message + "\n", "utf-8", "surrogateescape")

    on_root(comm, write)
