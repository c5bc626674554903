"""The tuned kernel: derivatives and smoothing by one-dimensional transforms along each axis."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import NamedTuple, TypeAlias

import numpy as np
from mpi4py_fft.pencil import Pencil

from parareg.spectral import meter, planning
from parareg.spectral.cells import Cells
from parareg.spectral.exchange import Exchange, Window, can_stack
from parareg.spectral.ranks import Array
from parareg.spectral.strips import Kind, Pass, Strips, run

Vector: TypeAlias = Array | Sequence[Array]  # one scalar block per axis

_NARROWEST_BLUR = 0.16  # cells: its neighbouring taps are lost in round-off


class _Axis(NamedTuple):
    """A cut axis has a `window`, in which its lines lie whole, or else an `exchange`."""

    strips: Strips
    slope: Array  # the symbol of the first derivative
    window: Window | None = None
    exchange: Exchange | None = None


_Jobs: TypeAlias = list[tuple[_Axis, Pass]]


class Lines:
    """Spectral derivatives of scalar blocks on one grid, into the caller's arrays. Collective."""

    def __init__(self, grid: Cells) -> None:
        self._grid = grid
        self._axes: list[_Axis] = []  # none on a rank that holds no block
        self._blurs: dict[tuple[int, float], Array] = {}
        self._waiting: list[_Jobs] | None = None
        if not prod(grid.local_shape):
            return
        with planning.effort(grid.comm, grid.tuned_points, grid.dtype) as effort:
            self._axes = [self._plan(axis, effort) for axis in range(grid.ndim)]
        self._planes = Strips.planes(grid.local_shape, grid.dtype)
        turned = [prod(each.strips[:3]) for each in self._axes if each.exchange]
        self._turned = np.empty(max(turned, default=0), grid.dtype)
        self._scratch = grid.empty() if turned else self._turned
        if window := self._axes[0].window:
            self._own_rows = window.array[window.block(0)]

    def derivative(
        self,
        field: Array,
        axis: int,
        *,
        out: Array | None = None,
        total: Array | None = None,
        scale: float = 1.0,
    ) -> None:
        """Store ∂field in `out`, and add `scale` times it to `total`."""
        for own in self._axes[axis : axis + 1]:
            job = Pass(own.strips, Kind.ODD, field, None, out, total, total, None, scale, own.slope)
            self._run([(own, job)])

    def advect(
        self,
        field: Array,
        velocity: Vector,
        total: Array,
        scale: float = 1.0,
        gradient: Vector | None = None,
        start: Array | None = None,
    ) -> None:
        """Set `total` to `start`, or itself, plus `scale * v·∇field`. Keep ∇field if asked."""
        jobs, start = [], total if start is None else start
        for axis, own in enumerate(self._axes):
            out = None if gradient is None else gradient[axis]
            ends = out, total, total if axis else start, velocity[axis], scale
            jobs.append((own, Pass(own.strips, Kind.ODD, field, None, *ends, own.slope)))
        self._submit(jobs)

    def add_flux_divergence(
        self, field: Array, velocity: Vector, total: Array, scale: float = 1.0, fresh: bool = False
    ) -> None:
        """Add `scale * ∇·(v field)` to `total`, which counts as zero if it is `fresh`."""
        jobs = []
        for axis, own in enumerate(self._axes):
            ends = None, total, None if fresh and not axis else total, None, scale
            jobs.append((own, Pass(own.strips, Kind.ODD, field, velocity[axis], *ends, own.slope)))
        self._submit(jobs)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Let the calls of `advect` and `add_flux_divergence` inside share their messages.

        They run at the end, so none may read what another writes.
        """
        calls: list[_Jobs] = []
        self._waiting = calls
        try:
            yield
        finally:
            self._waiting = None
        grid, done = self._grid, 0
        stacks = len(calls) > 1 and can_stack(len(calls), grid.layout, grid.dtype.itemsize)
        for axis, own in enumerate(self._axes):
            if stacks and own.exchange and own.exchange.sends:
                for jobs in calls:
                    self._run(jobs[done:axis])
                self._in_one_exchange(own.exchange, [jobs[axis][1] for jobs in calls])
                done = axis + 1
        for jobs in calls:
            self._run(jobs[done:])

    def smooth(self, field: Array, sigmas: Sequence[float], weight: Array | None = None) -> Array:
        """A new block: `weight * field` under a periodic Gaussian of `sigmas[axis]` cells."""
        blurs = {
            axis: self._blur(axis, sigma)
            for axis, sigma in enumerate(sigmas)
            if sigma > _NARROWEST_BLUR
        }
        out = self._grid.empty()
        self._filter(np.ascontiguousarray(field, out.dtype), weight, blurs, out)
        return out

    def spline_coefficients(self, field: Array, out: Array) -> None:
        """Store those of the periodic cubic B-spline through `field`."""
        symbols = {
            axis: self._even(3 / (2 + np.cos(2 * np.pi * np.arange(size) / size)))
            for axis, size in enumerate(self._grid.shape)
        }
        self._filter(field, None, symbols, out)

    def close(self) -> None:
        """Free MPI's datatypes and windows."""
        for own in self._axes:
            if own.exchange:
                own.exchange.destroy()
            if own.window:
                own.window.close()

    def _plan(self, axis: int, effort: str) -> _Axis:
        grid, parts = self._grid, self._grid.layout.parts
        k = grid.axis_wavenumbers(axis) / grid.shape[axis]
        slope = np.stack([-k, k], axis=1).astype(grid.dtype).ravel()
        if parts[axis] == 1 or grid.subcomm is None:
            return _Axis(Strips.along(axis, grid.local_shape, grid.dtype, effort), slope)
        whole, comm = (grid.shape[0], *grid.local_shape[1:]), grid.subcomm[axis]
        if axis == 0 and (window := Window.open(comm, whole, grid.dtype)):
            strips = Strips.along(0, whole, grid.dtype, effort)
            return _Axis(strips.share(comm.rank, comm.size), slope, window)
        # Trading with the slowest local axis that is long enough keeps the runs long.
        partner = next(
            other
            for other in range(grid.ndim)
            if parts[other] == 1 and grid.shape[other] >= parts[axis]
        )
        home = Pencil(grid.subcomm, grid.shape, partner)
        turned = home.pencil(axis)
        strips = Strips.along(axis, turned.subshape, grid.dtype, effort)
        return _Axis(strips, slope, exchange=Exchange(home.transfer(turned, grid.dtype)))

    def _blur(self, axis: int, sigma: float) -> Array:
        """The symbol of the sampled Gaussian, which is positive in space and so cannot ring."""
        if (axis, sigma) not in self._blurs:
            size = self._grid.shape[axis]
            taps = np.exp(-0.5 * (np.fft.fftfreq(size, 1 / size) / sigma) ** 2)
            self._blurs[axis, sigma] = self._even(np.fft.fft(taps / taps.sum()).real)
        return self._blurs[axis, sigma]

    def _even(self, symbol: Array) -> Array:
        return np.repeat(symbol / len(symbol), 2).astype(self._grid.dtype)

    def _filter(
        self, field: Array, weight: Array | None, symbols: dict[int, Array], out: Array
    ) -> None:
        jobs = []
        for axis, symbol in symbols.items() if self._axes else ():
            own = self._axes[axis]
            jobs.append((own, Pass(own.strips, Kind.EVEN, field, weight, out, symbol=symbol)))
            field, weight = out, None
        self._run(jobs)
        if not symbols:
            out[...] = field if weight is None else field * weight

    def _submit(self, jobs: _Jobs) -> None:
        if self._waiting is None:
            self._run(jobs)
        else:
            self._waiting.append(jobs)

    def _run(self, jobs: _Jobs) -> None:
        """Local passes run together. One along a cut axis leaves them only its delivery."""
        local: list[Pass] = []
        for own, job in jobs:
            if own.window or own.exchange:
                if local:
                    run(local)
                local = [self._delivery(self._across_ranks(own, job), job)]
            else:
                local.append(job)
        run(local)

    def _delivery(self, filtered: Array, job: Pass) -> Pass:
        return Pass(self._planes, Kind.COPY, filtered, None, *job[4:9])

    def _in_one_exchange(self, single: Exchange, jobs: list[Pass]) -> None:
        """Several passes along one cut axis."""
        exchange, blocks = single.stacked(len(jobs)), self._grid.empty(len(jobs))
        turned = np.empty(exchange.transfer.subshapeB, blocks.dtype)
        for job, block in zip(jobs, blocks, strict=True):
            run([Pass(self._planes, Kind.COPY, job.source, job.weight, block)])
        exchange.forward(blocks, turned)
        for job, lines in zip(jobs, turned, strict=True):
            run([Pass(job.strips, job.kind, lines, None, lines, symbol=job.symbol)])
        exchange.backward(turned, blocks)
        for job, block in zip(jobs, blocks, strict=True):
            run([self._delivery(block, job)])

    def _across_ranks(self, own: _Axis, job: Pass) -> Array:
        """This rank's block of the filtered field, in a work array."""
        if window := own.window:
            rows, whole, others = self._own_rows, window.array, window.comm.size - 1
            run([Pass(self._planes, Kind.COPY, job.source, job.weight, rows)])
            window.meet()
            run([Pass(own.strips, job.kind, whole, None, whole, symbol=job.symbol)])
            window.meet()
            meter.count_sent(2 * others, 2 * rows.nbytes * others // (others + 1))
            return rows
        assert own.exchange
        field = job.source
        if job.weight is not None:
            field = np.multiply(field, job.weight, out=self._scratch)
        turned = self._turned[: prod(own.strips[:3])].reshape(own.exchange.transfer.subshapeB)
        own.exchange.forward(field, turned)
        run([Pass(own.strips, job.kind, turned, None, turned, symbol=job.symbol)])
        own.exchange.backward(turned, self._scratch)
        return self._scratch
