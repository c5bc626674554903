"""The periodic, distributed grid, with its Fourier transform and its inner products."""

from functools import cached_property
from math import prod
from typing import Self

import numpy as np
from mpi4py_fft import PFFT

from parareg.spectral import _pointwise, meter, planning
from parareg.spectral.cells import Cells
from parareg.spectral.lines import Lines, exchange
from parareg.spectral.pointwise import dot, flat
from parareg.spectral.ranks import Array, total


class Grid(Cells):
    """A periodic box of cells in 2D or 3D. Every method that takes blocks is collective.

    Values are plain arrays: this rank's block, after any component axes. `modes` are their
    Fourier coefficients, of which mode 0 is the mean. A `process_grid` may have fewer ranks than
    `comm`: the others then hold empty blocks, run the same code, and only join the reductions.
    A grid that is used just once or twice should not be `tuned`, which spends time on planning.
    """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the plans and communicators, which garbage collection would leak."""
        if lines := vars(self).pop("lines", None):
            lines.close()
        if fft := vars(self).pop("_fft", None):
            fft.destroy()
        elif self.subcomm:
            self.subcomm.destroy()
        self.subcomm = None

    def zero_modes(self, *components: int) -> Array:
        """The modes of a field of zeros."""
        return np.zeros((*components, *self.mode_layout.local_shape), self.complex_dtype)

    def coordinates(self) -> Array:
        """The centres of this rank's cells, as a (d, ...) float64 block."""
        sides = [(i + 0.5) * h for i, h in zip(self.layout.indices(), self.spacing, strict=True)]
        return np.stack(np.meshgrid(*sides, indexing="ij"))

    def integral(self, values: Array) -> float:
        """The integral over the box."""
        return total(self.comm, values) * self.cell_volume

    def inner(self, a: Array, b: Array) -> float:
        """The L² inner product of two fields."""
        return total(self.comm, dot(a, b)) * self.cell_volume

    def mode_inner(self, a: Array, b: Array) -> float:
        """The L² inner product of two real fields, from their modes."""
        local = 2 * dot(a, b)
        for plane in self._unpaired_planes:
            local -= dot(np.ascontiguousarray(a[..., plane]), np.ascontiguousarray(b[..., plane]))
        return total(self.comm, local) * self.volume

    def forward(self, values: Array) -> Array:
        """The modes of a field."""
        components = values.shape[: -self.ndim]
        modes = np.empty((*components, *self.mode_layout.local_shape), self.complex_dtype)
        if self.subcomm:
            scale = self.dtype.type(1 / prod(self.shape))
            for component in np.ndindex(components):
                raw = self._transform(values[component], back=False)
                np.multiply(flat(raw, raw.size), scale, out=flat(modes[component], raw.size))
        return modes

    def backward(self, modes: Array) -> Array:
        """The field with these modes."""
        values = self.empty(*modes.shape[: -self.ndim])
        if self.subcomm:
            for component in np.ndindex(modes.shape[: -self.ndim]):
                values[component] = self._transform(modes[component], back=True)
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

    def scale_modes(self, modes: Array, across: Array, along: Array) -> Array:
        """Multiply a vector field's modes by `along` in the direction k, and `across` across it."""
        out, count = np.empty_like(modes), self.resolved.size
        _pointwise.scale_modes(
            flat(modes, self.ndim * count).reshape(self.ndim, 2 * count),
            flat(out, self.ndim * count).reshape(self.ndim, 2 * count),
            self.wavevector.reshape(self.ndim, count),
            flat(across, count),
            flat(along, count),
        )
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
    def _fft(self) -> PFFT:
        with planning.effort(self.comm, self.tuned_points, self.dtype) as effort:
            return PFFT(
                self.subcomm, self.shape, dtype=self.dtype, collapse=True, planner_effort=effort
            )

    def _transform(self, source: Array, *, back: bool) -> Array:
        """Run PFFT's stages unscaled, metering the transfers. The result is PFFT's own buffer."""
        fft = self._fft
        stages = [each.backward if back else each.forward for each in fft.xfftn]
        transfers = fft.transfer
        if back:
            stages, transfers = stages[::-1], transfers[::-1]
        with meter.transforms:
            stages[0].input_array[...] = source
            result: Array = stages[0](normalize=False)
            for transfer, stage in zip(transfers, stages[1:], strict=True):
                exchange(transfer, result, stage.input_array, back=back)
                result = stage(normalize=False)
        return result
