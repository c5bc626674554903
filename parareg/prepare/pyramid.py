"""The box and its grids from coarse to fine, and the two images on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, log
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.prepare.domain import Domain, foreground_length
from parareg.prepare.reading import FurtherPair
from parareg.prepare.scan import Scan
from parareg.settings.options import Settings
from parareg.settings.tuning import grids as tuning
from parareg.spectral.field import Field, Shape
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array, total
from parareg.spectral.resample import resample


class Images(NamedTuple):
    """The blocks that a level matches. A weight is None where an image counts everywhere."""

    fixed: Array
    moving: Array
    fixed_weight: Array | None
    moving_weight: Array | None

    def restricted(self, source: Grid, target: Grid) -> "Images":
        """The same on a coarser grid. Collective."""
        fixed, moving = (resample(image, source, target) for image in self[:2])
        weights = (
            None if w is None else np.clip(resample(w, source, target), 0, 1) for w in self[2:]
        )
        return Images(fixed, moving, *weights)


@dataclass(frozen=True)
class Plan:
    """The solve's box, and the shapes of its levels from coarse to fine."""

    domain: Domain
    shapes: tuple[Shape, ...]

    @classmethod
    def of(
        cls,
        fixed: Scan,
        moving: Scan,
        linear: Array,
        settings: Settings,
        also: Sequence[FurtherPair] = (),
    ) -> "Plan | None":
        """The plan for two scans under a linear map, or None if they do not meet. Collective."""
        geometry, box = fixed.geometry, content_box(fixed, moving, linear, also)
        if box is None:
            return None
        domain = Domain.whole(geometry)
        length = domain.length if settings.constants.as_given else foreground_length(fixed)[1]
        cells = [length * share for share in cell_sizes(length, geometry, settings)]
        if not settings.constants.as_given:
            if settings.jacobian_bounds or settings.incompressible:
                # Beyond the box the map fades out, and the fade would change volumes.
                box = np.array([[0] * geometry.ndim, np.subtract(geometry.shape, 1)])
            domain = Domain.around(geometry, box, length, cells[-1])
        return cls(domain, tuple(dict.fromkeys(map(domain.level_shape, cells))))


def images_on(domain: Domain, fixed: Scan, moving: Scan, linear: Array, target: Grid) -> Images:
    """The scans on a grid over the box, by way of the fixed image's resolution. Collective."""
    identity = np.eye(len(linear))
    with domain.grid(target.comm, domain.shape, target.dtype, tuned=False) as fine:

        def weight(side: str, scan: Scan, matrix: Array) -> Array | None:
            counts = domain.sample_weight(scan, matrix, fine)
            if counts is not None and total(fine.comm, counts) == 0:
                raise InputError(
                    f"the {side} mask does not cover any of the images' content; "
                    "check that it lies in the same space as its image"
                )
            return None if counts is None else np.clip(resample(counts, fine, target), 0, 1)

        sides = (fixed, identity), (moving, linear)
        hidden = _hidden(domain, sides, fine)

        def image(scan: Scan, matrix: Array) -> Array:
            values = domain.sample(scan, matrix, fine)
            if hidden is not None:
                values = _painted_over(values, hidden, scan.background, fine)
            return resample(values, fine, target)

        return Images(
            image(fixed, identity),
            image(moving, linear),
            weight("fixed", fixed, identity),
            weight("moving", moving, linear),
        )


def _hidden(domain: Domain, sides: Sequence[tuple[Scan, Array]], grid: Grid) -> Array | None:
    """How far padding hides each cell from either scan; None if neither has any."""
    shares = []
    for scan, matrix in sides:
        if scan.hidden is not None:
            marks = Field(scan.hidden.layout, scan.hidden.values.astype(grid.dtype))
            shares.append(domain.sample(Scan(scan.geometry, marks, 0.0), matrix, grid))
    return np.max(shares, axis=0) if shares else None


def _painted_over(values: Array, hidden: Array, background: float, grid: Grid) -> Array:
    """An image with the shade of what is seen carried on over what is hidden.

    Both images get this. Weights alone would not do, since coarse levels blur whatever differs
    under the padding into what counts.
    """
    width = tuning.CONTINUATION * max(np.multiply(grid.spacing, grid.shape))
    sigmas, seen = [width / spacing for spacing in grid.spacing], 1 - hidden
    shade = grid.lines.smooth(values - background, sigmas, seen)
    shade /= grid.lines.smooth(seen, sigmas) + tuning.LEAST_SEEN
    return np.asarray(seen * values + hidden * (shade + background), grid.dtype)


def content_box(
    fixed: Scan, moving: Scan, linear: Array, also: Sequence[FurtherPair] = ()
) -> Array | None:
    """The fixed grid's cells that any foreground reaches; None if the moving one misses it."""
    to_fixed = inv(linear @ fixed.geometry.matrix) @ moving.geometry.matrix
    reached = moving.foreground_box(to_fixed, fixed.geometry.shape)
    if reached is None:
        return None
    boxes, grid = [fixed.own_box, reached], fixed.geometry
    for pair in also:
        for scan, to_world in ((pair.fixed, grid.matrix), (pair.moving, linear @ grid.matrix)):
            box = scan.foreground_box(inv(to_world) @ scan.geometry.matrix, grid.shape)
            boxes += [] if box is None else [box]
    return np.array([np.min(boxes, axis=(0, 1)), np.max(boxes, axis=(0, 1))])


def cell_sizes(length: float, image: Geometry, settings: Settings) -> list[float]:
    """Each level's cells, as shares of the foreground's `length`."""
    preset, native = settings.constants, length / min(image.spacing)
    full = length / min(image.finest.spacing)  # the image may be a coarse level of a pyramid
    cells = min(max(preset.resolution * full, preset.fewest_cells), preset.most_cells, native)
    if settings.resolution:
        cells = min(settings.resolution * full, native)
    ratio = tuning.LEVEL_RATIO
    levels = settings.levels or 1 + max(0, floor(log(cells / preset.coarsest_cells, ratio)))
    if settings.initial_velocity and not settings.levels:
        levels = 1  # a coarser grid would lose the velocity's detail
    return [ratio**i / cells for i in reversed(range(levels))]
