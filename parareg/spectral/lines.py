"""The tuned kernel: derivatives and smoothing by one-dimensional transforms along each axis."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np
from mpi4py_fft import fftw
from mpi4py_fft.pencil import Pencil, Transfer

from parareg.spectral import _lines, meter, planning
from parareg.spectral.cells import Cells
from parareg.spectral.field import Shape
from parareg.spectral.pointwise import add_product, flat
from parareg.spectral.ranks import Array

Vector: TypeAlias = Array | Sequence[Array]  # one scalar block per axis

_BLOCK_BYTES = 1 << 16


class LinePlan:
    """FFTW plans for one axis of a local array, which is cut into strips of adjacent lines."""

    def __init__(self, shape: Shape, axis: int, dtype: np.dtype[np.floating], effort: str) -> None:
        outer, length, inner = prod(shape[:axis]), shape[axis], prod(shape[axis + 1 :])
        self.shape = (outer, length, inner)
        room = max(16, _BLOCK_BYTES // (length * dtype.itemsize))
        adjacent, groups = (outer, 1) if inner == 1 else (inner, outer)
        pairs = _even_share(
            -(-adjacent // 2), (room if inner == 1 else min(room, _lines.WIDEST_STRIP)) // 2
        )
        self.width = 2 * pairs
        self.strips = groups * -(-adjacent // self.width)
        self.strips_per_block = _even_share(self.strips, max(1, room // self.width))
        self.has_gaps = bool(adjacent % self.width or self.strips % self.strips_per_block)

        lines = (self.strips_per_block * pairs, length)
        block, spectrum = (fftw.aligned(lines, dtype=dtype.char.upper()) for _ in range(2))
        flags = (fftw.flag_dict[effort], fftw.FFTW_DESTROY_INPUT)
        self.forward = fftw.fftn(block, flags=flags, output_array=spectrum)
        self.backward = fftw.ifftn(spectrum, flags=flags, output_array=block)
        block[...] = 0
        self.block, self.spectrum = flat(block, block.size), flat(spectrum, spectrum.size)


class _Axis(NamedTuple):
    plan: LinePlan
    slope: Array  # the symbol of the first derivative
    transfer: Transfer | None  # to the layout in which the axis is local, unless it is already


class Lines:
    """Spectral derivatives of scalar blocks on one grid. Collective; only `smooth` allocates."""

    def __init__(self, grid: Cells) -> None:
        self._grid = grid
        self._size = prod(grid.local_shape)
        self._axes: list[_Axis] = []
        self._windows: dict[tuple[int, float], Array] = {}
        if self._size:
            with planning.effort(grid.comm, grid.tuned_points, grid.dtype) as effort:
                self._axes = [self._plan(axis, effort) for axis in range(grid.ndim)]
        turned = [prod(each.plan.shape) for each in self._axes if each.transfer]
        self._turned = np.empty(max(turned, default=0), grid.dtype)
        self._scratch = grid.empty() if turned else self._turned

    def derivative(
        self,
        field: Array,
        axis: int,
        *,
        weight: Array | None = None,
        out: Array | None = None,
        total: Array | None = None,
        factor: Array | None = None,
        scale: float = 1.0,
    ) -> None:
        """Store ∂(weight field) in `out`, and add `scale * factor` times it to `total`."""
        if self._size:
            slope = self._axes[axis].slope
            self._filter(field, weight, out, total, factor, scale, axis, slope, odd=True)

    def advect(
        self,
        field: Array,
        velocity: Vector,
        total: Array,
        scale: float = 1.0,
        gradient: Vector | None = None,
    ) -> None:
        """Add `scale * v·∇field` to `total`, and keep ∇field in `gradient` if given."""
        for axis, speed in enumerate(velocity):
            out = None if gradient is None else gradient[axis]
            self.derivative(field, axis, out=out, total=total, factor=speed, scale=scale)

    def add_flux_divergence(
        self, field: Array, velocity: Vector, total: Array, scale: float = 1.0
    ) -> None:
        """Add `scale * ∇·(v field)` to `total`."""
        for axis, speed in enumerate(velocity):
            self.derivative(field, axis, weight=speed, total=total, scale=scale)

    def smooth(self, field: Array, sigmas: Sequence[float]) -> Array:
        """A new block: `field` under a periodic Gaussian of `sigmas[axis]` cells."""
        out = np.array(field, self._grid.dtype, order="C")
        for axis, sigma in enumerate(sigmas):
            if sigma > 0 and self._size:
                window = self._window(axis, sigma)
                self._filter(out, None, out, None, None, 1.0, axis, window, odd=False)
        return out

    def spline_coefficients(self, field: Array, out: Array) -> None:
        """Store those of the periodic cubic B-spline through `field`."""
        for axis, size in enumerate(self._grid.shape if self._size else ()):
            symbol = 3 / (2 + np.cos(2 * np.pi * np.arange(size) / size)) / size
            twice = np.repeat(symbol, 2).astype(self._grid.dtype)
            self._filter(out if axis else field, None, out, None, None, 1.0, axis, twice, odd=False)

    def close(self) -> None:
        """Free MPI's datatypes."""
        for each in self._axes:
            if each.transfer:
                each.transfer.destroy()

    def _plan(self, axis: int, effort: str) -> _Axis:
        grid = self._grid
        shape, transfer = grid.local_shape, None
        if grid.layout.parts[axis] > 1:
            # Trading with the slowest local axis that is long enough keeps the runs long.
            parts = grid.layout.parts
            partner = next(
                other
                for other in range(grid.ndim)
                if parts[other] == 1 and grid.shape[other] >= parts[axis]
            )
            home = Pencil(grid.subcomm, grid.shape, partner)
            turned = home.pencil(axis)
            shape, transfer = turned.subshape, home.transfer(turned, grid.dtype)
        k = grid.axis_wavenumbers(axis) / grid.shape[axis]
        slope = np.stack([-k, k], axis=1).astype(grid.dtype).ravel()
        return _Axis(LinePlan(shape, axis, grid.dtype, effort), slope, transfer)

    def _window(self, axis: int, sigma: float) -> Array:
        """The symbol of the sampled Gaussian, which is positive in space and so cannot ring."""
        if (axis, sigma) not in self._windows:
            size = self._grid.shape[axis]
            taps = np.exp(-0.5 * (np.fft.fftfreq(size, 1 / size) / sigma) ** 2)
            symbol = np.fft.fft(taps / taps.sum()).real / size
            self._windows[axis, sigma] = np.repeat(symbol, 2).astype(self._grid.dtype)
        return self._windows[axis, sigma]

    def _filter(
        self,
        field: Array,
        weight: Array | None,
        out: Array | None,
        total: Array | None,
        factor: Array | None,
        scale: float,
        axis: int,
        symbol: Array,
        *,
        odd: bool,
    ) -> None:
        plan, _, transfer = self._axes[axis]
        with meter.transforms:
            if transfer is None:
                size = self._size
                blocks = (weight, out, total, factor)
                w, o, t, f = (None if each is None else flat(each, size) for each in blocks)
                _lines.filter_lines(flat(field, size), w, o, t, f, scale, symbol, odd, plan)
                return
            if weight is not None:
                field = np.multiply(field, weight, out=self._scratch)
            result = self._scratch if out is None else out
            turned = self._turned[: prod(plan.shape)]
            exchange(transfer, field, turned.reshape(transfer.subshapeB))
            _lines.filter_lines(turned, None, turned, None, None, 1.0, symbol, odd, plan)
            exchange(transfer, turned.reshape(transfer.subshapeB), result, back=True)
            if total is not None:
                add_product(total, scale, result, factor)


def exchange(transfer: Transfer, source: Array, target: Array, *, back: bool = False) -> None:
    """Run one of mpi4py-fft's transfers, and meter it."""
    with meter.exchanges:
        (transfer.backward if back else transfer.forward)(source, target)
    cut, kept = (
        (transfer.axisB, transfer.subshapeA) if back else (transfer.axisA, transfer.subshapeB)
    )
    staying = source.nbytes // source.shape[cut] * kept[cut]
    meter.count_sent(transfer.comm.size - 1, source.nbytes - staying)


def _even_share(count: int, most: int) -> int:
    """The size of equal groups, of at most `most`, that leave the smallest remainder unused."""
    return -(-count // -(-count // most))
