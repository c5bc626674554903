"""One line of progress for a long call in a notebook or at Python's prompt."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

_QUIET_SECONDS = 1.0  # A call that ends sooner shows nothing.
_PAUSE_SECONDS = 0.2  # A notebook drops output that comes much faster.


@contextmanager
def progress_line(*, wanted: bool) -> Iterator[Callable[[Any], None] | None]:
    """Yield a callback that rewrites one line, or None in a script. The line is erased after."""
    if not wanted or not ("ipykernel" in sys.modules or hasattr(sys, "ps1")):
        yield None
        return
    started = perf_counter()
    due, width = started + _QUIET_SECONDS, 0

    def update(news: Any) -> None:
        nonlocal due, width
        if (now := perf_counter()) >= due:
            text = f"{_described(news)}; {now - started:.0f} s so far"
            print(f"\r{text:<{width}}", end="", flush=True)
            due, width = now + _PAUSE_SECONDS, max(width, len(text))

    try:
        yield update
    finally:
        if width:
            print(f"\r{'':<{width}}\r", end="", flush=True)


def _described(news: Any) -> str:
    """A sweep tells of rows of its table, a series or a template of jobs, a pair of iterations."""
    if isinstance(news, dict):
        return f"Run {news['index']} is {news['status']}"
    if hasattr(news, "tally"):
        return f"Registered {news.tally}"
    if hasattr(news, "blocks"):
        return f"Level {news.level} of {news.levels}, block {news.done} of {news.blocks}"
    return f"Level {news.level} of {news.levels}, iteration {news.iteration}"
