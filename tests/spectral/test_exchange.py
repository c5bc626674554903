"""Shared memory, and what stands in for it, against mpi4py-fft's own transforms."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py_fft import PFFT

from benchmarks.plain import PlainDerivatives
from parareg.spectral import exchange, meter
from parareg.spectral.grid import Grid
from support.fields import noise, small_grid

pytestmark = pytest.mark.mpi


@pytest.fixture(params=["shared", "forbidden", "no room"])
def way(request, monkeypatch):
    if request.param == "forbidden":
        monkeypatch.setenv("PARAREG_SHARED_MEMORY", "0")
    if request.param == "no room":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    return request.param


@pytest.mark.usefixtures("way")
@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize("shape", [(15, 18), (12, 1031), (9, 10, 11), (22, 70, 16)])
def test_every_path_equals_the_plain_transforms(shape, dtype):
    with small_grid(len(shape), dtype, shape) as grid, PlainDerivatives(grid) as plain:
        image, velocity, found = noise(grid, 1), noise(grid, 2, grid.ndim), grid.zeros()
        fft = PFFT(grid.comm, shape, grid=grid.layout.parts[:-1], collapse=True)
        modes = grid.forward(velocity)
        grid.lines.advect(image, velocity, found)
        pairs = [
            (modes, np.stack([fft.forward(part).copy() for part in velocity])),
            (grid.backward(modes), velocity),
            (found, plain.advect(image, velocity)),
        ]
        fft.destroy()
    for ours, theirs in pairs:
        atol = 100 * np.finfo(dtype).eps * np.abs(theirs).max()
        np.testing.assert_allclose(ours, theirs, atol=atol, rtol=0)


def test_components_travel_together_between_nodes(comm, way):
    with Grid(comm, (12, 12, 12)) as grid:
        before = meter.reading()["messages"]
        grid.forward(grid.zeros(3))
        sent = meter.reading()["messages"] - before
    assert sent == (comm.size - 1) * (1 if way == "forbidden" else 3)


@pytest.mark.parametrize(("largest", "stacks"), [(1 << 28, 1), (100, 3)])
def test_fields_that_are_too_large_together_travel_apart(comm, monkeypatch, largest, stacks):
    monkeypatch.setenv("PARAREG_SHARED_MEMORY", "0")
    monkeypatch.setattr(exchange, "_LARGEST_STACK", largest)
    with Grid(comm, (12, 12, 12)) as grid:
        fields, before = grid.zeros(3), meter.reading()["messages"]
        grid.forward(fields)
        with grid.lines.together():
            for field in fields:
                grid.lines.advect(field, fields, grid.zeros())
        sent = meter.reading()["messages"] - before
    assert sent == (comm.size - 1) * stacks * 3  # the transform's way, and the lines' two


def test_an_open_window_has_no_file_that_a_kill_could_leave(comm):
    with Grid(comm, (12, 12, 12)) as grid:
        grid.gradient(grid.backward(grid.zero_modes()))
        maps = Path("/proc/self/maps")
        lines = maps.read_text().splitlines() if maps.exists() else []
        assert [line for line in lines if "/osc_sm." in line and "(deleted)" not in line] == []


def test_ranks_with_no_block_are_told_each_sum(comm):
    with Grid(comm, (8, 6), (2, 3), process_grid=(1,)) as grid:
        assert grid.integral(grid.zeros() + 2) == pytest.approx(12)
        assert grid.extent(grid.zeros() - 1) == (-1, -1)
