"""A periodic box of cells, and how it is dealt to the ranks."""

from collections.abc import Sequence
from math import pi, prod
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Subcomm
from numpy.typing import DTypeLike

from parareg.spectral.decomposition import checked_process_grid, spectral_parts
from parareg.spectral.field import Layout
from parareg.spectral.ranks import Array, Comm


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
        self.tuned_points = prod(self.shape) // prod(parts) if tuned else 0

        team = comm.Split(0 if comm.rank < prod(parts) else MPI.UNDEFINED, comm.rank)
        self.subcomm = Subcomm(team, parts, reorder=False) if team else None
        if team:
            team.Free()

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
