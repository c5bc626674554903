"""The periodic, distributed grid, with its Fourier transform and its inner products."""

from functools import cached_property
from typing import Self

import numpy as np

from parareg.errors import PararegError
from parareg.spectral import _pointwise
from parareg.spectral.cells import Cells
from parareg.spectral.fourier import Fourier
from parareg.spectral.lines import Lines
from parareg.spectral.pointwise import dot
from parareg.spectral.ranks import Array


class Grid(Cells):
    """A periodic box of cells in 2D or 3D. Every method that takes blocks is collective.

    Values are plain arrays: this rank's block, after any component axes. `modes` are their
    Fourier coefficients, of which mode 0 is the mean. A `process_grid` may have fewer ranks than
    `comm`: the others then hold empty blocks, run the same code, and only join the reductions.
    A grid that is used just once or twice should not be `tuned`, which spends time on planning.
    That pays sooner for one that has several `uses`, such as the blocks of a level.
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Freeing a window is collective, and the others may know nothing of this error.
        if kind is None or issubclass(kind, PararegError) or self.comm.size == 1:
            self.close()

    def close(self) -> None:
        """Free the plans and communicators, which garbage collection would leak."""
        for name in ("lines", "_fourier"):
            if made := vars(self).pop(name, None):
                made.close()
        for name in ("wavevector", "resolved"):
            vars(self).pop(name, None)
        super().close()

    def zero_modes(self, *components: int) -> Array:
        """The modes of a field of zeros."""
        return np.zeros((*components, *self.mode_layout.local_shape), self.complex_dtype)

    def coordinates(self) -> Array:
        """The centres of this rank's cells, as a (d, ...) float64 block."""
        sides = [(i + 0.5) * h for i, h in zip(self.layout.indices(), self.spacing, strict=True)]
        return np.stack(np.meshgrid(*sides, indexing="ij"))

    def integral(self, values: Array) -> float:
        """The integral over the box."""
        return self.total(values) * self.cell_volume

    def inner(self, a: Array, b: Array) -> float:
        """The L² inner product of two fields."""
        return self.total(dot(a, b)) * self.cell_volume

    def mode_inner(self, a: Array, b: Array) -> float:
        """The L² inner product of two real fields, from their modes."""
        local = 2 * dot(a, b)
        for plane in self._unpaired_planes:
            local -= _pointwise.plane_dot(a, b, plane)
        return self.total(local) * self.volume

    def forward(self, values: Array) -> Array:
        """The modes of a field."""
        shape = self.mode_layout.local_shape
        modes = np.empty((*values.shape[: -self.ndim], *shape), self.complex_dtype)
        if self.subcomm:
            blocks = np.ascontiguousarray(values, self.dtype).reshape(-1, *self.local_shape)
            self._fourier.forward(blocks, modes.reshape(-1, *shape))
        return modes

    def backward(self, modes: Array) -> Array:
        """The field with these modes."""
        values = self.empty(*modes.shape[: -self.ndim])
        if self.subcomm:
            blocks = np.ascontiguousarray(modes, self.complex_dtype)
            blocks = blocks.reshape(-1, *self.mode_layout.local_shape)
            self._fourier.backward(blocks, values.reshape(-1, *self.local_shape))
        return values

    @cached_property
    def lines(self) -> Lines:
        """The tuned derivatives."""
        return Lines(self)

    def gradient(self, values: Array) -> Array:
        """The gradient of each component: [..., j] is the derivative along axis j."""
        components = values.shape[: -self.ndim]
        gradient = self.empty(*components, self.ndim)
        for *component, axis in np.ndindex(*components, self.ndim):
            self.lines.derivative(values[(*component,)], axis, out=gradient[(*component, axis)])
        return gradient

    def divergence(self, vector: Array) -> Array:
        """The divergence of a vector field."""
        divergence = self.zeros()
        for axis, component in enumerate(vector):
            self.lines.derivative(component, axis, total=divergence)
        return divergence

    @cached_property
    def wavevector(self) -> Array:
        """The (d, ...) wavenumbers of this rank's modes."""
        sides = [self.axis_wavenumbers(a)[side] for a, side in enumerate(self.mode_layout.box)]
        return np.stack(np.meshgrid(*sides, indexing="ij"), dtype=self.dtype)

    @cached_property
    def resolved(self) -> Array:
        """Which of this rank's modes are below the Nyquist frequency on every axis."""
        resolved = np.ones(self.mode_layout.local_shape, bool)
        for index, size in zip(np.ix_(*self.mode_layout.indices()), self.shape, strict=True):
            resolved &= 2 * index != size
        return resolved

    def scale_modes(
        self, modes: Array, across: Array, along: Array, total: Array | None = None
    ) -> Array:
        """Multiply a vector field's modes by `along` in the direction k, and `across` across it.

        The product is a new array, or is added to `total`.
        """
        out = np.empty_like(modes) if total is None else total
        _pointwise.scale_modes(modes, out, total is not None, self.wavevector, across, along)
        return out

    def project(self, modes: Array) -> Array:
        """The divergence-free part of a vector field's modes."""
        ones = np.ones(self.resolved.shape, self.dtype)
        return self.scale_modes(modes, ones, np.zeros_like(ones))

    @cached_property
    def _unpaired_planes(self) -> list[int]:
        """Local places on the halved axis whose modes have no conjugate left out."""
        index = self.mode_layout.indices()[-1]
        return [int(place) for place in np.flatnonzero(2 * index % self.shape[-1] == 0)]

    @cached_property
    def _fourier(self) -> Fourier:
        return Fourier(self)
