"""Grids and random fields that do not depend on the rank count, and orders of convergence."""

import numpy as np
from mpi4py import MPI

from parareg.spectral.field import Field
from parareg.spectral.grid import Grid

SHAPES = {2: (15, 18), 3: (9, 10, 11)}
LENGTHS = (5.0, 7.5, 4.0)


def small_grid(ndim, dtype=np.float64, shape=None):
    """Odd and even sides on a box that is not 2π long; pencils where there are four ranks."""
    comm = MPI.COMM_WORLD
    pencils = (2, 2) if ndim == 3 and comm.size == 4 else None
    return Grid(comm, shape or SHAPES[ndim], LENGTHS[:ndim], dtype, pencils)


def whole(grid, block):
    return Field(grid.layout, block).gather()


def noise(grid, seed, *components):
    values = np.random.default_rng(seed).normal(size=(*components, *grid.shape))
    return Field.split(grid.layout, values.astype(grid.dtype)).values


def waves(grid, seed, *components):
    """A few long waves, within [-1, 1]."""
    random, values = np.random.default_rng(seed), grid.zeros(*components)
    for component in np.ndindex(components):
        for _ in range(5):
            k = random.integers(-2, 3, grid.ndim) * 2 * np.pi / np.array(grid.lengths)
            phase = np.tensordot(k, grid.coordinates(), 1) + random.uniform(0, 2 * np.pi)
            values[component] += np.cos(phase) / 5
    return values


def order(error, steps):
    """The slope of log error against log step."""
    return np.polyfit(np.log(steps), np.log([abs(error(step)) for step in steps]), 1)[0]
