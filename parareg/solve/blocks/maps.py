"""A map that is known a box at a time, and the next one. Nothing here communicates."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import inv

from parareg.analysis.inversion import Inverse
from parareg.analysis.mapping import Mapping
from parareg.analysis.points import lattice, tabulate, transform
from parareg.io import boxes
from parareg.io.geometry import Geometry
from parareg.io.lazy import Lazy
from parareg.spectral.field import Box, Layout
from parareg.spectral.ranks import SELF, Array

_STEPS = 2  # of the midpoint rule along a path: a stage strains by about 1 at the most


@dataclass(frozen=True)
class LazyMapping:
    """x ↦ x + displacement(x), of which `linear` is the linear stage."""

    displacement: Lazy
    linear: Array

    def window(self, box: Box) -> Mapping:
        """The map on a box of its own grid."""
        values = boxes.alone(self.displacement.read(box), len(box))
        return Mapping(values, boxes.cropped(self.displacement.geometry.matrix, box), self.linear)

    def __call__(self, indices: Array, grid: Geometry) -> Array:
        """The world points to which continuous indices of any grid go, by a cubic spline.

        The spline leaves the linear stage out, since it would flatten a slope at the border.
        """
        own = self.displacement.geometry.matrix
        plain = (self.linear - np.eye(len(own))) @ own
        plain[-1, -1] = 1
        rest = self.displacement.mapped(lambda values, box: values - indices_of(box, plain))
        moved = transform(self.linear @ grid.matrix, indices)
        moved += rest.at(transform(inv(own) @ grid.matrix, indices), "cubic")
        return moved


def indices_of(box: Box, matrix: Array | None = None) -> Array:
    """The (d, ...) indices of a box's cells, under any homogeneous matrix."""
    own = boxes.cropped(np.eye(len(box) + 1) if matrix is None else matrix, box)
    return lattice(Layout.slabs(SELF, own.shape), own.matrix)


def composed(first: LazyMapping, velocity: Lazy | None, grid: Geometry, box: Box) -> Array:
    """The displacement of Y ∘ y in a box of a grid, for the map y of a velocity on that grid."""
    indices = indices_of(box)
    if velocity:
        step = np.reshape(1 / _STEPS / np.array(grid.spacing), (-1, *(1,) * grid.ndim))
        for index in range(_STEPS):
            slope = velocity.at(indices, "cubic") if index else velocity.read(box)
            indices -= step * velocity.at(indices - step / 2 * slope, "cubic")
    return np.asarray(first(indices, grid) - indices_of(box, grid.matrix))


def inverted(forward: LazyMapping, guess: LazyMapping, grid: Geometry, box: Box) -> Array:
    """The inverse map's displacement in a box of the moving grid, by Newton's method.

    That inverts the field as ITK interpolates it. `guess` is the inverse of a coarser map.
    """
    own, points = forward.displacement.geometry, indices_of(box, grid.matrix)
    start = guess(indices_of(box), grid)
    # Where the guess leads, seen through the guess, tells how far off it is.
    indices = transform(inv(own.matrix), start)
    near = boxes.around(indices, own.shape, 0)
    window = forward.window(near)
    sparse = (slice(None), *[slice(None, None, 4)] * grid.ndim)
    gaps = window.point_map()(start[sparse].copy()) - points[sparse]
    cells = np.abs(np.tensordot(inv(forward.linear @ own.matrix)[:-1, :-1], gaps, 1)).max()
    reach = min(int(3 * cells) + 4, boxes.TILE[grid.ndim])
    inverse = Inverse(forward.window(boxes.around(indices, own.shape, reach)))

    def at(rows: slice) -> Array:
        return np.asarray(inverse(points[:, rows], start[:, rows]) - points[:, rows])

    return tabulate(Layout.slabs(SELF, points.shape[1:]), at, np.float32, (grid.ndim,)).values
