"""The box and its grids from coarse to fine, and the two images on them."""

from dataclasses import dataclass
from math import floor, log
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv

from parareg.errors import InputError
from parareg.prepare.domain import Domain, foreground_length
from parareg.prepare.scan import Scan
from parareg.settings.options import Settings
from parareg.settings.tuning import grids as tuning
from parareg.spectral.field import Shape
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array, Comm, total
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
    def of(cls, fixed: Scan, moving: Scan, linear: Array, settings: Settings) -> "Plan | None":
        """The plan for two scans under a linear map, or None if they do not meet. Collective."""
        geometry = fixed.geometry
        preset = settings.constants
        to_fixed = inv(linear @ geometry.matrix) @ moving.geometry.matrix
        reached = moving.foreground_box(to_fixed, geometry.shape)
        if reached is None:
            return None
        if preset.as_given:
            domain = Domain.whole(geometry)
            length = domain.length
        else:
            box, length = foreground_length(fixed)

        native = length / min(geometry.spacing)
        cells = min(max(preset.resolution * native, preset.fewest_cells), preset.most_cells, native)
        if settings.resolution:
            cells = settings.resolution * native
        cell = length / cells
        if not preset.as_given:
            box = np.array([np.minimum(box[0], reached[0]), np.maximum(box[1], reached[1])])
            if settings.jacobian_bounds or settings.incompressible:
                # Beyond the box the map fades out, and the fade would change volumes.
                box = np.array([[0] * geometry.ndim, np.subtract(geometry.shape, 1)])
            domain = Domain.around(geometry, box, length, cell)

        levels = settings.levels or 1 + max(
            0, floor(log(cells / tuning.COARSEST_CELLS, tuning.LEVEL_RATIO))
        )
        if settings.initial_velocity and not settings.levels:
            levels = 1  # a coarser grid would lose the velocity's detail
        shapes = (domain.level_shape(cell * tuning.LEVEL_RATIO**i) for i in reversed(range(levels)))
        return cls(domain, tuple(dict.fromkeys(shapes)))

    def images(self, fixed: Scan, moving: Scan, linear: Array, target: Grid) -> Images:
        """The scans on a grid over the box, by way of the fixed image's resolution. Collective."""
        domain, identity = self.domain, np.eye(len(linear))
        with self.fine_grid(target.comm, target.dtype) as fine:
            images = Images(
                domain.sample(fixed, identity, fine),
                domain.sample(moving, linear, fine),
                domain.sample_weight(fixed, identity, fine),
                domain.sample_weight(moving, linear, fine),
            )
            for side, weight in zip(("fixed", "moving"), images[2:], strict=True):
                if weight is not None and total(fine.comm, weight) == 0:
                    raise InputError(
                        f"the {side} mask does not cover any of the images' content; "
                        "check that it lies in the same space as its image"
                    )
            return images.restricted(fine, target)

    def fine_grid(self, comm: Comm, dtype: np.dtype[np.floating]) -> Grid:
        """The box at the fixed image's resolution. Collective."""
        return self.domain.grid(comm, self.domain.shape, dtype, tuned=False)
