"""The inverse of a map that is known one way only, by Newton's method at each point."""

from collections.abc import Callable

import numpy as np

from parareg.analysis import _preimages, matrices
from parareg.analysis.mapping import Mapping
from parareg.analysis.points import transform
from parareg.io.boxes import cropped
from parareg.spectral.ranks import Array, anywhere

_TOLERANCE = 1e-3  # in the field's finest cells, as are the next two
_PROBE = 0.02  # well inside a cell, over which the interpolated field is smooth
_NEAR_ENOUGH = 0.1
_MOST_STEPS = 60
_FLAT = 1e-3  # a Jacobian below this share of the linear stage's gives no direction


def continued(mapping: Mapping) -> Callable[[Array], Array]:
    """The map of points, with its linear stage going on from the outermost voxels' centres.

    ITK holds the displacement still for half a voxel first, which would fold a turned map there.
    """
    move, grid = mapping.point_map(), mapping.geometry
    to_index, last = np.linalg.inv(grid.matrix), np.c_[list(grid.shape)] - 1
    stretch = (mapping.linear - np.eye(grid.ndim + 1))[:-1, :-1] @ grid.matrix[:-1, :-1]

    def at(points: Array) -> Array:
        indices = transform(to_index, points.reshape(len(points), -1))
        held = np.clip(indices - np.clip(indices, 0, last), -0.5, 0.5)
        return np.asarray(move(points) + (stretch @ held).reshape(points.shape))

    return at


class Inverse:
    """A collective function on this rank's (d, ...) points. It counts those with no preimage."""

    def __init__(self, mapping: Mapping) -> None:
        self._mapping, self._forward = mapping, continued(mapping)
        self._comm, self._cell = mapping.displacement.layout.comm, min(mapping.geometry.spacing)
        self._undo = np.linalg.inv(mapping.linear)
        self.missed = 0

    def __call__(self, points: Array, guesses: Array | None = None) -> Array:
        """The preimages; or, where the map folds, the points that came nearest to being one."""
        wanted = points.reshape(len(points), -1)
        found = (
            transform(self._undo, wanted)
            if guesses is None
            else guesses.reshape(wanted.shape).copy()
        )
        found = self._refined(found, wanted)
        gap = wanted - self._forward(found)
        which, reach = np.arange(wanted.shape[1]), np.ones(wanted.shape[1])
        best, least = found.copy(), np.full(len(which), np.inf)
        for step in range(_MOST_STEPS + 1):
            distance = np.linalg.norm(self._undo[:-1, :-1] @ gap, axis=0)
            record = which[distance < least[which]]
            best[:, record], least[which] = found[:, record], np.minimum(distance, least[which])
            open_ = distance > _TOLERANCE * self._cell
            which, reach, gap, distance = which[open_], reach[open_], gap[:, open_], distance[open_]
            if step == _MOST_STEPS or not anywhere(self._comm, which.size):
                break
            here, goal = found[:, which], wanted[:, which]
            trial = here + reach * self._direction(here, goal - gap, gap)
            left = goal - self._forward(trial)
            nearer = np.linalg.norm(self._undo[:-1, :-1] @ left, axis=0) < distance
            # On a cell's face the slope jumps, and no short step helps; so take one all the same.
            nearer |= reach < 1 / 32
            found[:, which[nearer]], gap[:, nearer] = trial[:, nearer], left[:, nearer]
            reach = np.where(nearer, np.minimum(2 * reach, 1), reach / 2)
        self.missed += int(np.count_nonzero(least > _NEAR_ENOUGH * self._cell))
        return best.reshape(points.shape)

    def _refined(self, guesses: Array, wanted: Array) -> Array:
        """Most points need no line search and no other rank, and a compiled loop settles those."""
        field, ndim = self._mapping.displacement, len(wanted)
        if not field.values.size:
            return guesses
        matrix = cropped(self._mapping.geometry.matrix, field.layout.box).matrix
        indices = transform(np.linalg.inv(matrix), guesses)
        block = np.ascontiguousarray(field.values[:, *(None,) * (3 - ndim)])
        _preimages.refine(block, matrix, np.asarray(wanted, float), indices, _TOLERANCE)
        return transform(matrix, indices)

    def _direction(self, here: Array, image: Array, gap: Array) -> Array:
        ndim, probe = len(here), _PROBE * self._cell
        probed = self._forward(here[:, None] + probe * np.eye(ndim)[..., None])
        slopes = (probed - image[:, None]) / probe
        sound = matrices.determinant(slopes) * np.linalg.det(self._undo) > _FLAT
        direction = self._undo[:-1, :-1] @ gap
        newton = np.einsum("ijn,jn->in", matrices.inverse(slopes[..., sound]), gap[:, sound])
        direction[:, sound] = newton
        return np.asarray(direction)
