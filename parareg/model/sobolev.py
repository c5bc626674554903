"""The quadratic part of the regulariser, which is diagonal in Fourier space."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


class Viscosity(NamedTuple):
    """Multiples of |k|², across and along k, that resemble a penalty's second derivative."""

    across: float = 0.0
    along: float = 0.0


class Sobolev:
    """βv/2 |v|²_Hˢ + βw/2 ‖∇·v‖²_H¹, on the modes of the admissible velocities.

    Those have no Nyquist modes, which derivatives cannot see, and no divergence if
    `incompressible`. Given a unit `direction`, they all lie along it.
    With `order` None there is no Hˢ term: a penalty takes its place.
    """

    def __init__(
        self,
        grid: Grid,
        order: int | None,
        beta_v: float,
        beta_w: float = 0.0,
        *,
        incompressible: bool = False,
        direction: Array | None = None,
    ) -> None:
        self._grid, self._beta_v, self._incompressible = grid, beta_v, incompressible
        self._k2 = k2 = np.sum(grid.wavevector**2, axis=0)
        self._across = np.zeros_like(k2) if order is None else beta_v * k2**order
        self._along = self._across if incompressible else self._across + beta_w * k2 * (k2 + 1)
        self._direction = None if direction is None else direction.astype(grid.dtype)
        self._across, self._along = self._restricted(self._across, self._along)

    def __call__(self, modes: Array) -> Array:
        """The gradient at an admissible velocity, which is also the Hessian's product with it."""
        return self._grid.scale_modes(modes, self._across, self._along)

    def gradient(self, force: Array, modes: Array) -> Array:
        """The admissible part of the modes `force`, which may be overwritten, plus this one."""
        if self._incompressible or self._direction is not None:
            force = self.admissible(force)
        else:
            for axis, size in enumerate(self._grid.shape):  # only the Nyquist planes must go
                own = self._grid.mode_layout.box[axis]
                if size % 2 == 0 and own.start <= size // 2 < own.stop:
                    force[(slice(None),) * (axis + 1) + (size // 2 - own.start,)] = 0
        return self._grid.scale_modes(modes, self._across, self._along, total=force)

    def admissible(self, modes: Array) -> Array:
        """The orthogonal projection on the admissible velocities."""
        if self._direction is not None:
            modes = np.multiply.outer(self._direction, np.tensordot(self._direction, modes, 1))
        return self._grid.scale_modes(modes, *self._free(1.0, 1.0))

    def shifted(self, viscosity: Viscosity, shift: float = 0.0) -> Callable[[Array], Array]:
        """This operator plus `viscosity` and `shift`; the mean gets βv if there is no shift."""
        across, along = self._shifted_symbols(viscosity, shift)
        return partial(self._grid.scale_modes, across=across, along=along)

    def inverse(self, viscosity: Viscosity, shift: float = 0.0) -> Callable[[Array], Array]:
        """The inverse of `shifted`, on the admissible velocities."""
        across, along = self._shifted_symbols(viscosity, shift)
        across, along = self._free(across, along)
        return partial(self._grid.scale_modes, across=across, along=along)

    def _free(self, across: Array | float, along: Array | float) -> tuple[Array, Array]:
        """The reciprocals of two symbols on the admissible velocities, and zero on the others."""
        free = self._grid.resolved.astype(self._grid.dtype)
        return free / across, free * (not self._incompressible) / along

    def _shifted_symbols(self, viscosity: Viscosity, shift: float) -> tuple[Array, Array]:
        constant = self._k2 == 0
        across = self._across + viscosity.across * self._k2 + shift
        along = self._along + viscosity.along * self._k2 + shift
        across[constant] = along[constant] = shift or self._beta_v
        return self._restricted(across, along)

    def _restricted(self, across: Array, along: Array) -> tuple[Array, Array]:
        """For velocities of one direction, the one symbol that two of them amount to."""
        if self._direction is None:
            return across, along
        share = np.tensordot(self._direction, self._grid.wavevector, 1) ** 2
        mixed = across + (along - across) * share / np.maximum(self._k2, 1e-20)
        return mixed, mixed
