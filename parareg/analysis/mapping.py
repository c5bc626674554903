"""A map as users' tools know it: a displacement in LPS millimetres on an image's grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.linalg import inv

from parareg.analysis.label_sampler import Resampling, sampler_for
from parareg.analysis.matrices import add_identity
from parareg.analysis.points import lattice, tabulate, transform, within
from parareg.io.geometry import Geometry
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, Comm
from parareg.spectral.sampler import Interpolation, Sampler


@dataclass(frozen=True)
class Mapping:
    """x ↦ x + displacement(x), of which `linear` is the linear stage. Every call is collective."""

    displacement: Field
    geometry: Geometry
    linear: Array

    @classmethod
    def tabulated(
        cls,
        comm: Comm,
        geometry: Geometry,
        linear: Array,
        steps: tuple[Array, Callable[[Array], Array], Array],
    ) -> "Mapping":
        """The map of world points through `steps`: a matrix, a function, and a matrix."""
        layout, (before, function, after) = Layout.balanced(comm, geometry.shape), steps
        offset = -geometry.matrix
        offset[:, -1] += after[:, -1]

        def at(rows: slice) -> Array:
            moved = function(lattice(layout, before @ geometry.matrix, rows))
            return lattice(layout, offset, rows, (after[:-1, :-1], moved), np.float32)

        return cls(tabulate(layout, at, np.float32, (geometry.ndim,)), geometry, linear)

    def point_map(self) -> Callable[[Array], Array]:
        """A collective function on this rank's own (d, ...) world points.

        It interpolates linearly, as ITK does. Beyond the grid, where ITK would leave a point
        alone, the linear stage goes on, with the deformable part of the nearest voxel.
        """
        sample, to_index = Sampler(self.displacement), inv(self.geometry.matrix)
        last = np.array(self.geometry.shape)[:, None] - 0.5
        stretch = self._stretch()

        def move(points: Array) -> Array:
            listed = points.reshape(len(points), -1)
            indices = transform(to_index, listed)
            beyond = indices - np.clip(indices, -0.5, last)
            return np.asarray(listed + sample(indices) + stretch @ beyond).reshape(points.shape)

        return move

    def gradient(self) -> Callable[[Array], Array]:
        """A collective function that gives the (d, d, n) gradient at this rank's (d, n) points.

        At a voxel it is the central difference that the Jacobian's file is made of, and between
        voxels that is interpolated linearly. Beyond the grid it follows `point_map`.
        """
        sample, to_index = Sampler(self.displacement), inv(self.geometry.matrix)
        last, stretch = np.array(self.geometry.shape)[:, None] - 1, self._stretch()

        def at(points: Array) -> Array:
            indices = transform(to_index, points)
            inside, columns = np.clip(indices, 0, last), []
            for axis, step in enumerate(np.eye(len(points))[..., None]):
                ahead, behind = np.minimum(inside + step, last), np.maximum(inside - step, 0)
                column = (sample(ahead) - sample(behind)) / (ahead[axis] - behind[axis])
                column[:, np.abs(indices[axis] - inside[axis]) > 0.5] = stretch[:, [axis]]
                columns.append(column)
            return add_identity(np.einsum("kin,kj->ijn", columns, to_index[:-1, :-1]))

        return at

    def _stretch(self) -> Array:
        """By how much the linear stage's displacement changes per voxel."""
        axes = self.geometry.matrix[:-1, :-1]
        return np.asarray((self.linear[:-1, :-1] - np.eye(len(axes))) @ axes)

    def pull(
        self,
        image: Field,
        source: Geometry,
        target: Geometry | None = None,
        interpolation: Resampling = "linear",
        fill: float = 0,
    ) -> Field:
        """image(x + u(x)) on `target`, by default this map's grid; `fill` outside the image.

        `nearest` and `smooth` keep the image's type and values. The others give floating point.
        """
        target = target or self.geometry
        own_grid = target.same_grid(self.geometry)
        comm = self.displacement.layout.comm
        layout = self.displacement.layout if own_grid else Layout.balanced(comm, target.shape)
        move, to_index = None if own_grid else self.point_map(), inv(source.matrix)

        def indices(rows: slice) -> Array:
            if move:
                return transform(to_index, move(lattice(layout, target.matrix, rows)))
            step = to_index[:-1, :-1], self.displacement.values[:, rows]
            return lattice(layout, to_index @ target.matrix, rows, step)

        return _sampled(image, layout, indices, interpolation, fill)


def resampled(
    image: Field, source: Geometry, target: Geometry, interpolation: Interpolation = "linear"
) -> Field:
    """An image on another grid, where the headers alone put it; 0 outside. Collective."""
    layout = Layout.balanced(image.layout.comm, target.shape)
    indices = partial(lattice, layout, inv(source.matrix) @ target.matrix)
    return _sampled(image, layout, indices, interpolation, 0)


def _sampled(
    image: Field,
    layout: Layout,
    indices_at: Callable[[slice], Array],
    interpolation: Resampling,
    fill: float,
) -> Field:
    sample = sampler_for(image, interpolation)

    def at(rows: slice) -> Array:
        indices = indices_at(rows)
        values = sample(indices)
        values[..., ~within(image.layout.shape, indices)] = fill
        return values

    return tabulate(layout, at, sample.dtype, image.components)
