"""summary.json: how a run went, and what it cost."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from time import perf_counter
from typing import Any

from mpi4py import MPI

from parareg import __version__
from parareg.analysis.jacobian import Regularity
from parareg.results.checkpoint import Identity
from parareg.solve.memory import peak_bytes
from parareg.prepare.pair import Pair
from parareg.solve.state import Outcome, Progress
from parareg.results.store import FORMAT_VERSION
from parareg.spectral import meter
from parareg.spectral.ranks import Comm, reduce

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
        most = dict(zip(own, reduce(comm, list(own.values()), MPI.MAX).tolist(), strict=True))
        sent = {name: int(most.pop(name)) for name in ("messages", "bytes")}
        return {"seconds": most, "sent": sent, "peak_memory_mb": peak_bytes(comm) / 2**20}


def summarize(
    identity: Identity,
    pair: Pair,
    progress: Progress,
    outcome: Outcome,
    measured: Regularity,
    **others: Any,
) -> dict[str, Any]:
    """The summary's entries on the solve and the map, and `others`."""
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "inputs": {"fixed": pair.fixed.path, "moving": pair.moving.path, "spacing": pair.spacing},
        "fingerprints": identity.fingerprints,
        "options": identity.options,
        "ranks": pair.comm.size,
        "shape": pair.fixed.geometry.shape,
        "converged": outcome.stop_reason.converged,
        **asdict(outcome),
        "iterations": len(progress.history),
        **asdict(progress.work),
        "repairs": progress.stage.repairs,
        "beta_search": [asdict(trial) for trial in progress.trials],
        "det_f": measured.det_f._asdict(),
        "distance_from_identity": measured.distance_from_identity._asdict(),
        "jacobian": measured.jacobian._asdict() | {"folds": measured.folds},
        "deformable_jacobian": measured.deformable_jacobian._asdict(),
        **others,
    }
