"""What every format's reader gives: matrices and fields, in the order that they move a point.

All take a point of the fixed space to the moving one, in LPS millimetres.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.io.source import reading
from parareg.spectral import meter
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, Comm, agreed

_FARTHEST = 1e12


class Context(NamedTuple):
    """What a file may leave unsaid: its convention, and the grids on its two sides."""

    convention: str | None = None
    fixed: Geometry | None = None
    moving: Geometry | None = None


@dataclass(frozen=True)
class StoredField:
    """A displacement field. `slab` gives its (d, ...) values on some planes of the last axis."""

    name: str
    geometry: Geometry
    slab: Callable[[slice], Array]

    def read(self, comm: Comm) -> Placed:
        """Each rank reads its own planes. Collective."""
        shape = self.geometry.shape
        layout = Layout.slabs(comm, shape, len(shape) - 1)
        with agreed(comm), meter.files, reading(self.name), np.errstate(all="ignore"):
            values = np.empty((len(shape), *layout.local_shape), np.float32)
            if values.size:
                values[:] = self.slab(layout.box[-1])
            if not (np.abs(values) < _FARTHEST).all():
                raise InputError(f"{self.name} has displacements that are not finite; replace them")
        return Placed(
            Field(layout, values).redistribute(Layout.balanced(comm, shape)), self.geometry
        )


Part: TypeAlias = Array | StoredField


def dimensions(part: Part) -> int:
    """2 or 3."""
    return part.geometry.ndim if isinstance(part, StoredField) else len(part) - 1


def invertible(matrix: Array) -> bool:
    """Whether a homogeneous matrix is fit to place or to move an image."""
    if not (np.abs(matrix) < _FARTHEST).all():
        return False
    sizes = np.linalg.svd(matrix[:-1, :-1], compute_uv=False)
    return bool(sizes[-1] > max(1e-6 * sizes[0], 1 / _FARTHEST))
