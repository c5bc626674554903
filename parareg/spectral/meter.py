"""Where this rank's time goes, and what it sends to the others."""

from collections import Counter, defaultdict
from time import perf_counter

ACTIVITIES = ("transforms", "exchanges", "reductions", "files")
TRAFFIC = ("messages", "bytes", "tile_bytes")

_seconds: defaultdict[str, float] = defaultdict(float)
_traffic: Counter[str] = Counter()
_running: list[str] = []


class Timed:
    """A reusable `with` block that charges its time to an activity. Inner blocks pause it."""

    _since = 0.0

    def __init__(self, activity: str) -> None:
        self._activity = activity

    def __enter__(self) -> None:
        self._charge()
        _running.append(self._activity)

    def __exit__(self, *_: object) -> None:
        self._charge()
        _running.pop()

    @staticmethod
    def _charge() -> None:
        now = perf_counter()
        if _running:
            _seconds[_running[-1]] += now - Timed._since
        Timed._since = now


transforms, exchanges, reductions, files = map(Timed, ACTIVITIES)


def count_sent(messages: int, size: int) -> None:
    """Record messages to other ranks, of `size` bytes in all."""
    _traffic.update(messages=messages, bytes=size)


def count_tiles(size: int) -> None:
    """Record so many bytes that were read from tiles on disk, or written to them."""
    _traffic.update(tile_bytes=size)


def reading() -> dict[str, float]:
    """Seconds per activity, and the `TRAFFIC`, so far. Subtract two readings for a span."""
    seconds = {activity: _seconds[activity] for activity in ACTIVITIES}
    return seconds | {name: _traffic[name] for name in TRAFFIC}
