"""The long waves of a grid, packed: a smooth field has little beyond them."""

import numpy as np

from parareg.spectral.grid import Grid
from parareg.spectral.pointwise import dot
from parareg.spectral.ranks import Array


class Band:
    """The modes up to a `share` of the highest wavenumber on any axis."""

    def __init__(self, grid: Grid, share: float) -> None:
        self._grid = grid
        within = np.sum(grid.wavevector**2, axis=0) <= (share * np.pi / min(grid.spacing)) ** 2
        within &= grid.resolved
        self._places = np.flatnonzero(within)
        # A mode stands for its conjugate too. Scaled so, packed vectors have a plain product.
        paired = np.broadcast_to(grid.mode_layout.indices()[-1] > 0, within.shape)[within]
        self._scale = np.sqrt(1 + paired, dtype=grid.dtype)

    def pack(self, modes: Array) -> Array:
        """The band of a vector field's modes."""
        packed = modes.reshape(len(modes), -1).take(self._places, axis=1)
        packed *= self._scale
        return packed

    def add(self, packed: Array, modes: Array) -> None:
        """Add a packed vector to contiguous `modes`."""
        for part, whole in zip(packed, modes, strict=True):
            whole.reshape(-1)[self._places] += part / self._scale

    def unpack(self, packed: Array) -> Array:
        """The modes of a packed vector."""
        modes = self._grid.zero_modes(len(packed))
        self.add(packed, modes)
        return modes

    def inner(self, a: Array, b: Array) -> float:
        """The L² inner product of two packed vectors. Collective."""
        return self._grid.total(dot(a, b)) * self._grid.volume
