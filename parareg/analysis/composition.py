"""Maps applied one after another, and tabulated as one. Everything here is collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeAlias

import numpy as np
from numpy.linalg import inv

from parareg.analysis.inversion import Inverse, continued
from parareg.analysis.mapping import Mapping
from parareg.analysis.points import lattice, tabulate, transform
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.spectral import ranks
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, Comm

PointMap: TypeAlias = Callable[[Array], Array]

_FLATTEST_FIT = 1e3  # the condition beyond which a field's rim tells nothing of a linear stage


@dataclass(frozen=True)
class Link:
    """A map of world points. Its two ways are made when needed, as each may hold a whole field."""

    linear: Array
    forward: Callable[[], PointMap]
    backward: Callable[[], PointMap]

    @classmethod
    def of(cls, part: Array | Placed) -> "Link":
        """Of a homogeneous matrix, or of a displacement field whose inverse must be found."""
        if isinstance(part, Placed):
            mapping = Mapping(*part, _linear_at_rim(part))
            return cls(mapping.linear, partial(continued, mapping), partial(Inverse, mapping))
        return cls(part, lambda: partial(transform, part), lambda: partial(transform, inv(part)))

    @classmethod
    def known(
        cls, linear: Array, forward: Callable[[], Mapping], backward: Callable[[], Mapping]
    ) -> "Link":
        """Of a map that is tabulated both ways."""
        return cls(linear, lambda: continued(forward()), lambda: continued(backward()))


def backwards(links: Sequence[Link]) -> list[Link]:
    """The chain that undoes this one."""
    return [Link(inv(link.linear), link.backward, link.forward) for link in reversed(links)]


def linear_of(links: Sequence[Link]) -> Array:
    """The product of the linear stages."""
    return reduce(np.matmul, [link.linear for link in reversed(links)])


def unmoved(comm: Comm, geometry: Geometry) -> Mapping:
    """The identity on a grid."""
    layout, ndim = Layout.balanced(comm, geometry.shape), geometry.ndim
    still = np.broadcast_to(np.float32(0), (ndim, *layout.local_shape))
    return Mapping(Field(layout, still), geometry, np.eye(ndim + 1))


def followed_by(first: Mapping, links: Sequence[Link]) -> tuple[Mapping, int]:
    """One map on `first`'s grid, and the number of voxels at which a field had no inverse."""
    missed = 0
    for link in links:
        move = link.forward()
        first = _then(first, move, link.linear)
        missed += move.missed if isinstance(move, Inverse) else 0
    return first, int(ranks.total(first.displacement.layout.comm, missed))


def _then(first: Mapping, move: PointMap, linear: Array) -> Mapping:
    layout, geometry = first.displacement.layout, first.geometry

    def at(rows: slice) -> Array:
        points = lattice(layout, geometry.matrix, rows)
        return np.asarray(move(points + first.displacement.values[:, rows]) - points)

    displacement = tabulate(layout, at, np.float32, (geometry.ndim,))
    return Mapping(displacement, geometry, linear @ first.linear)


def _linear_at_rim(displacement: Placed) -> Array:
    """The affine map that best fits a field on its grid's faces, and so continues it outside.

    It is the identity for a field that is zero there, as ANTs' are.
    """
    (field, geometry), ndim = displacement, displacement.geometry.ndim
    layout, sums = field.layout, np.zeros((2 * ndim + 1, ndim + 1))
    for axis, (own, size) in enumerate(zip(layout.indices(), layout.shape, strict=True)):
        rim, indices = (own == 0) | (own == size - 1), layout.indices()
        indices[axis] = own[rim]
        cells = np.reshape(np.meshgrid(*indices, indexing="ij"), (ndim, -1))
        cells = np.vstack([cells, np.ones(cells.shape[1])])
        sums += np.vstack([cells, field.values.compress(rim, 1 + axis).reshape(ndim, -1)]) @ cells.T
    sums = ranks.reduce(layout.comm, sums)
    linear = np.eye(ndim + 1)
    linear[:-1] += sums[ndim + 1 :] @ inv(sums[: ndim + 1]) @ inv(geometry.matrix)
    return linear if np.linalg.cond(linear[:-1, :-1]) < _FLATTEST_FIT else np.eye(ndim + 1)
