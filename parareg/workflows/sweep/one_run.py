"""One run of a sweep: skipped if it is finished, and resumed if it was broken off. Collective."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from parareg.errors import PararegError, StoppedError
from parareg.io.atomic import write_bytes
from parareg.results.result import Result
from parareg.spectral.ranks import SELF, Comm, describe, on_root
from parareg.workflows.sweep.names import on_disk
from parareg.workflows.sweep.study import Run

EVALUATION, FAILURE = "evaluation.json", "failure.txt"


def perform(run: Run, folder: Path, register: Callable[[], Result], comm: Comm) -> dict[str, Any]:
    """Register and evaluate a run, and return its summary. An error is noted in its folder too."""
    pair = run.pair
    try:
        result = register()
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
        with suppress(OSError, PararegError):  # The failure may be that nothing can be written.
            if message is None:
                (folder / FAILURE).unlink()
            else:
                folder.mkdir(exist_ok=True)
                write_bytes(folder / FAILURE, f"{message}\n".encode(errors="surrogateescape"), SELF)

    on_root(comm, write)
