"""What a run has cost: time by phase and activity, traffic and memory."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from parareg.spectral import meter
from parareg.spectral.machine import peak_bytes
from parareg.spectral.ranks import MAX, Comm, reduce

_PHASES = ("align", "maps", "checkpoints")


class Clock:
    """The time and traffic since it was made."""

    def __init__(self) -> None:
        self._started, self._meter = perf_counter(), meter.reading()
        self._phases: defaultdict[str, float] = defaultdict(float)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Charge a block's time to one of the run's phases."""
        started = perf_counter()
        yield
        self._phases[name] += perf_counter() - started

    def usage(self, comm: Comm, solve_seconds: float) -> dict[str, Any]:
        """The summary's entries on cost. Each is that of the rank with the most. Collective."""
        own = {"total": perf_counter() - self._started, "solve": solve_seconds}
        own |= {name: self._phases[name] for name in _PHASES}
        own |= {name: value - self._meter[name] for name, value in meter.reading().items()}
        most = dict(zip(own, reduce(comm, list(own.values()), MAX).tolist(), strict=True))
        sent = {name: int(most.pop(name)) for name in meter.TRAFFIC}
        return {"seconds": most, "sent": sent, "peak_memory_mb": peak_bytes(comm) / 2**20}
