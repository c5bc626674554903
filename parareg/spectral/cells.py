"""A periodic box of cells, and how it is dealt to the ranks."""

from collections.abc import Sequence
from math import pi, prod
from time import sleep
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Subcomm
from numpy.typing import ArrayLike, DTypeLike

from parareg.spectral import meter
from parareg.spectral.decomposition import checked_process_grid, spectral_parts
from parareg.spectral.field import Layout
from parareg.spectral.ranks import MAX, SELF, Array, Comm, extent, reduce

_NAP_SECONDS = 1e-4


class Cells:
    """The sizes and the decomposition of a `Grid`, which its operators are built on."""

    def __init__(
        self,
        comm: Comm,
        shape: Sequence[int],
        lengths: Sequence[float] | None = None,
        dtype: DTypeLike = np.float64,
        process_grid: Sequence[int] | None = None,
        *,
        tuned: bool = True,
        uses: int = 1,
    ) -> None:
        self.comm = comm
        self.shape = tuple(map(int, shape))
        self.ndim = len(self.shape)
        self.lengths = (2 * pi,) * self.ndim if lengths is None else tuple(map(float, lengths))
        self.spacing = tuple(side / n for side, n in zip(self.lengths, self.shape, strict=True))
        self.volume, self.cell_volume = prod(self.lengths), prod(self.spacing)
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.complex_dtype = np.result_type(self.dtype, np.complex64)

        wanted = None if process_grid is None else tuple(process_grid)
        parts = checked_process_grid(self.shape, comm.size, wanted)
        self.layout = Layout(comm, self.shape, parts)
        halved = (*self.shape[:-1], self.shape[-1] // 2 + 1)
        self.mode_layout = Layout(comm, halved, spectral_parts(parts))
        self.local_shape = self.layout.local_shape
        self.tuned_points = uses * prod(self.shape) // prod(parts) if tuned else 0

        self._sums = _Sums(comm, prod(parts))
        self.team = self._sums.team
        self.subcomm = Subcomm(self.team, parts, reorder=False) if self.team else None

    def close(self) -> None:
        """Free the communicators, which garbage collection would leak."""
        if self.subcomm:
            self.subcomm.destroy()
        self._sums.close()
        self.subcomm = None

    def reduce(self, values: ArrayLike, operation: MPI.Op = MPI.SUM) -> Array:
        """Combine `values` over the ranks that hold a block, and tell the others."""
        return self._sums.reduce(values, operation)

    def total(self, values: ArrayLike) -> float:
        """The sum of all entries of a field."""
        return float(
            self.reduce(values if isinstance(values, float) else np.sum(values, dtype=float))
        )

    def extent(self, values: Array) -> tuple[float, float]:
        """The least and greatest entry of a field; infinite both ways if there is a NaN."""
        low, high = extent(SELF, values)
        least, most = self.reduce([-low, high], MAX)
        return -float(least), float(most)

    def largest(self, values: Array) -> float:
        """The greatest magnitude in a field."""
        low, high = self.extent(values)
        return max(-low, high)

    def empty(self, *components: int) -> Array:
        """An uninitialised block."""
        return np.empty((*components, *self.local_shape), self.dtype)

    def zeros(self, *components: int) -> Array:
        """A block of zeros."""
        return np.zeros((*components, *self.local_shape), self.dtype)

    def axis_wavenumbers(self, axis: int) -> Array:
        """All wavenumbers of an axis in FFT order. Nyquist's is zero, as derivatives need."""
        size = self.shape[axis]
        index = np.fft.fftfreq(size, 1 / size).round()
        return np.where(2 * index == -size, 0, index) * (2 * pi / self.lengths[axis])


class _Sums:
    """Reductions among the first `size` ranks. The others sleep until they are told the result."""

    def __init__(self, comm: Comm, size: int) -> None:
        def those(member: bool) -> Comm | None:
            return MPI.Intracomm(comm.Split(0 if member else MPI.UNDEFINED, comm.rank)) or None

        self.team = those(comm.rank < size)
        self._audience = those(not 0 < comm.rank < size) if size < comm.size else None

    def reduce(self, values: ArrayLike, operation: MPI.Op) -> Array:
        combined = reduce(self.team or SELF, values, operation)
        if self._audience:
            with meter.reductions:
                told = self._audience.Ibcast(combined)
                while not told.Test():
                    if not self.team:
                        sleep(_NAP_SECONDS)
        return combined

    def close(self) -> None:
        for comm in filter(None, (self.team, self._audience)):
            comm.Free()
