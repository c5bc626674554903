"""A pair that is so small that ranks would only wait for each other runs on the first alone."""

from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import Any

from parareg.errors import PararegError
from parareg.io.images import open_image
from parareg.settings import limits
from parareg.spectral.ranks import SELF, Comm, Deputy, on_root, sleep_until_all_arrive

_MOST_BYTES = 1 << 22  # A larger file holds no small image, and may be slow to open twice.


def are_small(comm: Comm, fixed: Any, moving: Any, keywords: dict[str, Any]) -> bool:
    """Whether several ranks should leave two files to one. Collective."""
    if comm.size == 1 or keywords.get("process_grid") or keywords.get("memory"):
        return False
    return on_root(comm, lambda: _is_small(str(fixed)) and _is_small(str(moving)))


def on_first_rank(comm: Comm, task: Callable[[Comm], int]) -> int:
    """A task's exit code. The others sleep meanwhile, and leave their cores free. Collective."""
    code, failure = 0, None
    if comm.rank == 0:
        alone = Deputy(SELF)
        alone.ranks = comm.size
        try:
            code = task(alone)
        except PararegError as error:
            failure = error
    sleep_until_all_arrive(comm)
    code, failure = comm.bcast((code, failure))
    if failure:
        raise failure
    return int(code)


def _is_small(path: str) -> bool:
    try:
        if not Path(path).is_file() or Path(path).stat().st_size > _MOST_BYTES:
            return False
        shape = open_image(path, SELF).geometry.shape
    except (PararegError, OSError):  # The run itself names the cause.
        return False
    return prod(shape) <= limits.SMALL_PAIR[len(shape)] * limits.FEWEST_POINTS_PER_RANK
