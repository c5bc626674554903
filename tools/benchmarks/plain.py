"""Derivatives by whole PFFT transforms: the tests' reference and the kernel's baseline."""

from typing import Self

import numpy as np
from mpi4py_fft import PFFT
from numpy.typing import DTypeLike

from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


class PlainDerivatives:
    """It takes only the shape, the box and the process grid from `grid`."""

    def __init__(self, grid: Grid, dtype: DTypeLike = "d", effort: str = "FFTW_ESTIMATE") -> None:
        self._fft = fft = PFFT(
            grid.comm,
            grid.shape,
            dtype=dtype,
            grid=grid.layout.parts[:-1],
            collapse=True,
            planner_effort=effort,
        )
        wavenumbers = []
        for size, length, own in zip(grid.shape, grid.lengths, fft.local_slice(True), strict=True):
            k = np.fft.fftfreq(size, length / size / (2 * np.pi))
            k[2 * np.arange(size) == size] = 0
            wavenumbers.append((1j * k[own]).astype(fft.dtype(True)))
        self._symbols = np.ix_(*wavenumbers)
        self._modes = np.empty_like(fft.forward.output_array)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._fft.destroy()

    def advect(self, image: Array, velocity: Array) -> Array:
        """v·∇m."""
        modes, backward = self._fft.forward(image, self._modes), self._fft.backward
        total = np.zeros_like(backward.output_array)
        for speed, symbol in zip(velocity, self._symbols, strict=True):
            np.multiply(symbol, modes, out=backward.input_array)
            total += speed * backward()
        return total

    def flux_divergence(self, image: Array, velocity: Array) -> Array:
        """∇·(v m)."""
        pairs = zip(velocity.astype(float), self._symbols, strict=True)
        modes = sum(symbol * self._fft.forward(speed * image) for speed, symbol in pairs)
        return self._fft.backward(modes).copy()
