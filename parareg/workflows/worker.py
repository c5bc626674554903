"""The program of the ranks that `ranks=` starts. It makes one call, and posts what comes of it."""

import inspect
import os
import pickle
import warnings
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from parareg.errors import PararegError, PararegWarning
from parareg.results.result import Result, load
from parareg.results.series_map import SeriesMap, load_series
from parareg.spectral import launching
from parareg.spectral.ranks import SELF, WORLD, ending_all_ranks, mpi_library
from parareg.workflows.batch.solving import Registered
from parareg.workflows.entry import CALL, NEWS, OUTCOME


def serve(mailbox: Path) -> None:
    """Make the call that the mailbox holds. Collective."""
    numbers = count()

    def post(name: str, value: object) -> None:
        if WORLD.rank == 0:
            with (temporary := mailbox / str(os.getpid())).open("wb") as file:
                pickle.dump(value, file)
            temporary.rename(mailbox / name)

    def tell(news: object) -> None:
        post(f"{NEWS}-{next(numbers)}", news)

    def pass_on(message: Warning | str, *_: object, **__: object) -> None:
        if isinstance(message, PararegWarning):
            tell(message)

    warnings.simplefilter("always", PararegWarning)
    warnings.showwarning = pass_on
    with (mailbox / CALL).open("rb") as file:
        function, arguments, keywords, wants_news = pickle.load(file)
    keywords = {name: _spread(value) for name, value in keywords.items()}
    if "stop" in inspect.signature(function).parameters:
        keywords |= {
            "stop": launching.starter_wants_a_stop,
            "callback": tell if wants_news else None,
        }
    try:
        launching.check_launcher(WORLD.size, mpi_library())
        value = function(*_spread(arguments), **keywords)
        outcome = _for_one_process(value, keywords.get("output"))
    except PararegError as error:
        outcome = error
    post(OUTCOME, outcome)


def _spread(value: Any) -> Any:
    """A result came whole to every rank, which must now share it."""
    if type(value) in (list, tuple):
        return type(value)(map(_spread, value))
    return value.held_by(WORLD) if isinstance(value, Result | SeriesMap) else value


def _for_one_process(value: Any, output: Any) -> Any:
    if isinstance(value, Result):
        return value.held_by(SELF) if output is None else load(output, comm=SELF)
    if isinstance(value, SeriesMap):
        return value.held_by(SELF) if output is None else load_series(output, comm=SELF)
    return replace(value, comm=SELF) if isinstance(value, Registered) else value


if __name__ == "__main__" and (own := launching.own_mailbox()):
    with ending_all_ranks(WORLD):
        serve(own)
