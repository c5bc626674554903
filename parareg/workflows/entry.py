"""What the public functions have in common: `ranks=`, progress in a notebook, and their help."""

import inspect
import os
import pickle
import warnings
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from parareg.errors import InputError, PararegWarning, RunError
from parareg.results.result import Result
from parareg.settings.catalogue import Catalogue
from parareg.spectral import launching
from parareg.spectral.ranks import WORLD, checked_comm, mpi_library
from parareg.workflows.progress import progress_line

P = ParamSpec("P")
T = TypeVar("T")

CALL, NEWS, OUTCOME = "call", "news", "outcome"  # the files of the mailbox
_OPTIONS = "The fields of `Options`.\n"
_LAST_WORDS = 1500  # characters of the ranks' output that explain a crash


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Give effect to a function's keyword `ranks`, and list every option in its docstring."""
    signature = inspect.signature(function)
    takes = signature.parameters

    @wraps(function)
    def called(*arguments: P.args, **keywords: P.kwargs) -> T:
        given: dict[str, Any] = keywords
        named = signature.bind(*arguments, **given).arguments
        comm = checked_comm(given.get("comm"))
        is_launched = WORLD.size > 1 or launching.launched_tasks() is not None
        ranks = launching.ranks_to_start(given.get("ranks"), comm.size if is_launched else None)
        is_silent = "callback" not in takes or given.get("callback") or given.get("quiet")
        with progress_line(wanted=not is_silent and comm.rank == 0) as line:
            given |= {"callback": line} if line else {}
            value: T = (
                function(*arguments, **given)
                if ranks == 1
                else _on_own_ranks(called, arguments, given, ranks)
            )
        if isinstance(value, Result):
            value.given = {
                side: named[side]
                for side in ("fixed", "moving")
                if not isinstance(named.get(side), str | os.PathLike | None)
            }
        return value

    if called.__doc__:
        called.__doc__ = _with_options(called.__doc__, skipped=set(takes))
    return called


def _with_options(text: str, skipped: set[str]) -> str:
    before, found, after = text.partition(_OPTIONS)
    if not found:
        return text
    indent = " " * (len(last := before.rpartition("\n")[2]) - len(last.lstrip()) + 4)
    lines = [
        f"{indent}{each.name}: {each.metadata['help']} ({each.metadata['rule'].expected}).\n"
        for each in fields(Catalogue)
        if each.name not in skipped
    ]
    return "".join([before, found, *lines, after])


def _on_own_ranks(
    function: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Any], ranks: int
) -> Any:
    """Have `worker` make the call. The caller's own functions run in this process."""
    callback, stop = keywords.get("callback"), keywords.get("stop")
    sent = {k: v for k, v in keywords.items() if k not in ("callback", "stop", "comm", "ranks")}
    launcher = launching.launcher_words(mpi_library(), ranks)
    with launching.new_mailbox() as mailbox:
        _post(mailbox / CALL, (function, arguments, sent, callback is not None))
        count = 0

        def poll() -> bool:
            nonlocal count
            while (path := mailbox / f"{NEWS}-{count}").exists():
                news, count = pickle.loads(path.read_bytes()), count + 1
                if isinstance(news, PararegWarning):
                    warnings.warn(news, stacklevel=1)
                elif callback:
                    callback(news)
            return bool(stop and stop())

        with (mailbox / "errors").open("w+b") as errors:
            launch = launching.Launch(launcher, mailbox, poll, print, errors)
            code = launch.run("parareg.workflows.worker")
            poll()
            if not (mailbox / OUTCOME).exists():
                errors.seek(0)
                said = os.fsdecode(errors.read()).strip()[-_LAST_WORDS:]
                raise RunError(f"the ranks ended with exit code {code}, and no result: {said}")
        with (mailbox / OUTCOME).open("rb") as file:
            outcome = pickle.load(file)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _post(path: Path, call: object) -> None:
    try:
        with path.open("wb") as file:
            pickle.dump(call, file)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(
            f"ranks= cannot send an argument to other processes ({error}); give a path or an array"
        ) from None
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}; set TMPDIR") from None
