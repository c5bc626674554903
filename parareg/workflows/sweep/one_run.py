"""One run of a sweep: skipped if it is finished, and resumed if it was broken off. Collective."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from parareg.errors import PararegError, StoppedError
from parareg.io.atomic import remove_path, write_bytes
from parareg.results.folder import Folder
from parareg.results.identity import AnotherRunError, refuse_another_run
from parareg.results.result import Result
from parareg.spectral.ranks import SELF, Comm, describe, on_root
from parareg.workflows.sweep.comparison import other_options
from parareg.workflows.sweep.stamps import Stamps
from parareg.workflows.sweep.study import Run, Study

EVALUATION, FAILURE = "evaluation.json", "failure.txt"


def perform(
    run: Run, study: Study, register: Callable[[bool], Result], comm: Comm, *, overwrite: bool
) -> Result:
    """Register and evaluate a run. An error is noted in its folder too.

    `register` resumes the run or, when it is given True, starts afresh. That is done only with
    `overwrite`, and only if the folder holds another run than the sweep now gives.
    """
    folder = study.folder_of(run)
    try:
        stamps = on_root(comm, lambda: Stamps.of(run))
        try:
            refuse_another_run(folder, on_root(comm, lambda: other_options(run, study)))
            result = register(False)
        except AnotherRunError:
            if not overwrite:
                raise
            Folder(folder, comm).guard((), run.labels)
            result = register(True)
        _evaluate(run, result, stamps, folder)
    except PararegError as error:
        is_failure = not isinstance(error, StoppedError | AnotherRunError)
        _note_failure(folder, str(error) if is_failure else None, comm)
        raise
    except Exception as error:
        _note_failure(folder, describe(error, comm), SELF)  # The other ranks may not share it.
        raise
    _note_failure(folder, None, comm)
    return result


def _evaluate(run: Run, result: Result, stamps: Stamps, folder: Path) -> None:
    """The stamps come last, so that they vouch for the evaluation too."""
    if not result.reused:
        on_root(result.comm, lambda: remove_path(folder / EVALUATION))
    if run.labels:
        scores = result.evaluate(*run.labels, only=run.pair.get("only"))
        write_bytes(folder / EVALUATION, json.dumps(scores, indent=2).encode(), result.comm)
    on_root(result.comm, lambda: stamps.write(folder, result.summary))


def _note_failure(folder: Path, message: str | None, comm: Comm) -> None:
    def write() -> None:
        with suppress(OSError, PararegError):  # The failure may be that nothing can be written.
            if message is None:
                (folder / FAILURE).unlink()
            else:
                folder.mkdir(exist_ok=True)
                write_bytes(folder / FAILURE, f"{message}\n".encode(errors="surrogateescape"), SELF)

    on_root(comm, write)
