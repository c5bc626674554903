"""The stationary flow's linear stage: a few starts, then refinement, on spectral thumbnails."""

from collections.abc import Iterator
from contextlib import ExitStack
from math import radians

import numpy as np

from parareg.analysis.points import lattice
from parareg.linear.motions import exponential, generators
from parareg.linear.spectral_fit import LinearFit, Thumbnail
from parareg.prepare.domain import Domain, foreground_length
from parareg.prepare.scan import Scan
from parareg.settings.request import Request
from parareg.settings.tuning import linear as tuning
from parareg.spectral.field import Field
from parareg.spectral.ranks import SELF, Array, Comm, on_root
from parareg.spectral.resample import resample


def best_linear_map(fixed: Scan, moving: Scan, start: Array | None, request: Request) -> Array:
    """The rigid or affine map of fixed to moving world points that matches best. Collective.

    Each fit runs on one rank, on whole thumbnails, so the result does not depend on the ranks.
    """
    comm, ndim = fixed.values.layout.comm, fixed.geometry.ndim
    model, floor = request["align"], request.preset(ndim).variance_floor
    # Squared differences would need equal intensities.
    metric = "mi" if request["metric"] == "mi" else "lncc"
    with ExitStack() as grids:
        levels = list(zip(_thumbnails(fixed, grids), _thumbnails(moving, grids), strict=True))
        starts = [np.eye(ndim + 1), *_starts(*levels[-1])] if start is None else [start]
        own = [
            LinearFit(*levels[0], each, "rigid", metric, floor, overlap_only=False).solve(
                tuning.SEARCH_ITERATIONS
            )
            for each in starts[comm.rank :: comm.size]
        ]
        shares = comm.allgather(own)
        found = [shares[i % comm.size][i // comm.size] for i in range(len(starts))]

        def refine() -> Array:
            values = [
                value * (tuning.CLEARLY_BETTER if i == 0 else 1)
                for i, (value, _) in enumerate(found)
            ]
            linear: Array = found[int(np.argmin(values))][1]
            for level in levels:
                linear = LinearFit(*level, linear, model, metric, floor, overlap_only=True).solve(
                    tuning.ITERATIONS
                )[1]
            return linear

        return on_root(comm, refine)


def _thumbnails(scan: Scan, grids: ExitStack) -> Iterator[Thumbnail]:
    """Small, whole copies of a scan's foreground, from coarse to fine."""
    comm: Comm = scan.values.layout.comm
    ndim, dtype = scan.geometry.ndim, scan.values.values.dtype
    box, length = foreground_length(scan)
    domain = Domain.around(scan.geometry, box, length, length / tuning.CELLS[ndim][-1])
    shapes = [domain.level_shape(length / cells) for cells in tuning.CELLS[ndim]]
    identity = np.eye(ndim + 1)
    with (
        domain.grid(comm, domain.shape, dtype, tuned=False) as fine,
        domain.grid(comm, shapes[-1], dtype, tuned=False) as small,
    ):
        blocks = domain.sample(scan, identity, fine), domain.sample_weight(scan, identity, fine)
        image, weight = (
            None if block is None else Field(small.layout, resample(block, fine, small)).gather()
            for block in blocks
        )
    assert image is not None
    serial = [grids.enter_context(domain.grid(SELF, shape, dtype)) for shape in shapes]
    for grid in serial:
        values = grid.lines.smooth(resample(image, serial[-1], grid), [tuning.BLUR] * ndim)
        counts = None if weight is None else np.clip(resample(weight, serial[-1], grid), 0, 1)
        yield Thumbnail(grid, domain.geometry(grid.shape), values, counts, scan.background)


def _starts(fixed: Thumbnail, moving: Thumbnail) -> Iterator[Array]:
    """Maps that match the centres of mass, with no turn and with turns in each plane."""
    ndim = fixed.geometry.ndim
    spins = generators(ndim, "rigid")[ndim:]
    angles = [sign * radians(turn) for turn in tuning.TURNS[ndim] for sign in (1, -1)]
    source, target = _centre(fixed), _centre(moving)
    for turn in [0 * spins[0], *(angle * spin for spin in spins for angle in angles)]:
        start = exponential(turn)
        start[:-1, -1] = target - start[:-1, :-1] @ source
        yield start


def _centre(image: Thumbnail) -> Array:
    """The centre of the foreground, which depends little on the contrast inside it."""
    mass = np.minimum(np.abs(image.values - image.background), 0.2).ravel() ** 2
    points = lattice(image.grid.layout, image.geometry.matrix)
    return np.asarray(points.reshape(len(points), -1) @ mass / mass.sum(dtype=float))
