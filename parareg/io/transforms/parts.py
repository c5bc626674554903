"""What every format's reader gives: matrices and fields, in the order that they move a point.

All take a point of the fixed space to the moving one, in LPS millimetres.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.io.source import reading
from parareg.spectral import meter
from parareg.spectral.field import Field, Layout, Shape
from parareg.spectral.ranks import Array, Comm, agreed

_FARTHEST = 1e12


class Context(NamedTuple):
    """What a file may leave unsaid: its convention, and the grids on its two sides."""

    convention: str | None = None
    fixed: Geometry | None = None
    moving: Geometry | None = None

    def volumes(self, what: str) -> tuple[Geometry, Geometry]:
        """The fixed and the moving grid, for a transform that means nothing without them."""
        if self.fixed is None or self.moving is None:
            raise InputError(
                f"{what} has a meaning only between its two images; put it between "
                "two results, or at an end of the chain with --fixed or --moving"
            )
        if any(side.kind != "medical" or side.ndim != 3 for side in (self.fixed, self.moving)):
            raise InputError(f"{what} must lie between two medical volumes")
        return self.fixed, self.moving


class Inverted(NamedTuple):
    """The map that undoes a displacement field."""

    forward: Placed


@dataclass(frozen=True)
class StoredField:
    """A displacement field. `slab` gives its (d, ...) values on some planes of the last axis."""

    name: str
    geometry: Geometry
    slab: Callable[[slice], Array]
    is_inverted: bool = False  # whether the file means the inverse of these displacements

    def read(self, comm: Comm) -> Placed | Inverted:
        """Each rank reads its own planes. Collective."""
        shape = self.geometry.shape
        layout = Layout.slabs(comm, shape, len(shape) - 1)
        with agreed(comm), meter.files, reading(self.name), np.errstate(all="ignore"):
            values = np.empty((len(shape), *layout.local_shape), np.float32)
            if values.size:
                values[:] = self.slab(layout.box[-1])
            if not (np.abs(values) < _FARTHEST).all():
                raise InputError(f"{self.name} has displacements that are not finite; replace them")
        field = Field(layout, values).redistribute(Layout.balanced(comm, shape))
        placed = Placed(field, self.geometry)
        return Inverted(placed) if self.is_inverted else placed


Part: TypeAlias = Array | StoredField


def cells_at(matrix: Array, shape: Shape, planes: slice) -> Array:
    """The (d, ...) indices on some planes of a grid's last axis, under a homogeneous matrix."""
    cells = np.mgrid[(*(slice(size) for size in shape[:-1]), planes)]
    return np.tensordot(matrix[:-1], [*cells, np.ones_like(cells[0])], 1)


def in_lps(stored: StoredField, *, positions: bool) -> StoredField:
    """The displacements of a field that holds RAS vectors: displacements, or else positions."""
    grid = stored.geometry

    def slab(planes: slice) -> Array:
        values = stored.slab(planes).copy()
        values[:2] *= -1
        return values - cells_at(grid.matrix, grid.shape, planes) if positions else values

    return replace(stored, slab=slab)


def dimensions(part: Part) -> int:
    """2 or 3."""
    return part.geometry.ndim if isinstance(part, StoredField) else len(part) - 1


def invertible(matrix: Array) -> bool:
    """Whether a homogeneous matrix is fit to place or to move an image."""
    if not (np.abs(matrix) < _FARTHEST).all():
        return False
    sizes = np.linalg.svd(matrix[:-1, :-1], compute_uv=False)
    return bool(sizes[-1] > max(1e-6 * sizes[0], 1 / _FARTHEST))
