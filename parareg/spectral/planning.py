"""How hard FFTW plans, and the wisdom that it keeps in the user's cache folder."""

import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import mkstemp

import numpy as np
from mpi4py_fft import fftw

from parareg.spectral.machine import require_fftw
from parareg.spectral.ranks import Comm

# Below this many points per rank, measuring costs more than its 10% gain returns in a solve.
_WORTH_MEASURING = 1 << 20


@contextmanager
def effort(comm: Comm, points: int, dtype: np.dtype[np.floating]) -> Iterator[str]:
    """Yield FFTW's planner flag for plans that will often run on `points` values per rank.

    Wisdom is loaded before and saved after. A cache that cannot be used only costs time.
    """
    require_fftw(dtype.char)
    if points < _WORTH_MEASURING:
        yield "FFTW_ESTIMATE"
        return
    library = fftw.fftlib[dtype.char.upper()]
    path = _cache_folder() / f"fftw-{platform.machine()}-{dtype.name}.wisdom"
    library.import_wisdom(os.fsencode(path))
    yield "FFTW_MEASURE"
    if comm.rank == 0:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            handle, temporary = mkstemp(dir=path.parent, suffix=".part")
            os.close(handle)
            library.import_wisdom(os.fsencode(path))  # keep what another job has added since
            if library.export_wisdom(os.fsencode(temporary)):
                Path(temporary).replace(path)  # atomic, so no job ever reads half a file
            Path(temporary).unlink(missing_ok=True)


def _cache_folder() -> Path:
    if chosen := os.environ.get("PARAREG_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "parareg"
