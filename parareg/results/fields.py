"""A result's fields in its file. Everything here is collective."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import StoredFile
from parareg.io.lazy import Lazy
from parareg.io.placed import Placed
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Comm

FIELDS = (
    "velocity",
    "deformation_gradient",
    "displacement",
    "inverse_displacement",
    "jacobian",
    "foreground",
    "warped",
)
WEIGHT = "weight"  # Only a staged run under a local metric has it.
STAGES = "stages/"
FOREGROUND_BITS = "foreground_bits"  # It stands for the foreground in a lean file.


@dataclass(frozen=True)
class StoredFields:
    """The fields in a result.h5. `stamp` tells that result from any that may take its place."""

    path: Path
    fixed: Geometry
    moving: Geometry
    stamp: str

    def names(self, comm: Comm) -> frozenset[str]:
        """Those of the file's datasets."""
        with StoredFile(self.path, comm) as stored:
            names = stored.names()
        return names | {"foreground"} if FOREGROUND_BITS in names else names

    def read(self, name: str, comm: Comm) -> Placed:
        """This rank's block of one field."""
        with StoredFile(self.path, comm) as stored:
            grid = self._grid(stored, name)
            if name == "foreground" and FOREGROUND_BITS in stored.names():
                return _unpacked(stored, grid, comm)
            return Placed(stored.field(name, Layout.balanced(comm, grid.shape)), grid)

    def lazy(self, name: str, comm: Comm) -> Lazy:
        """One field, to be read a box at a time."""
        with StoredFile(self.path, comm) as stored:
            return stored.lazy(name, self._grid(stored, name))

    def _grid(self, stored: StoredFile, name: str) -> Geometry:
        if json.loads(stored.text("geometry"))["stamp"] != self.stamp:
            raise InputError(f"{self.path} has been replaced since it was loaded; load it again")
        if name in ("velocity", "deformation_gradient", WEIGHT) or name.startswith(STAGES):
            shape = stored.shape(name)[-self.fixed.ndim :]
            return Geometry(shape, stored.attributes(name)["voxel_to_world"])
        return self.moving if name == "inverse_displacement" else self.fixed


def packed(mask: Placed) -> Placed:
    """A field of 0 and 1 with eight cells of its last axis in each byte."""
    slabs = mask.field.redistribute(Layout.slabs(mask.field.layout.comm, mask.geometry.shape))
    layout = _of_bytes(slabs.layout)
    bits = np.packbits(slabs.values, axis=-1).reshape(layout.local_shape)
    return Placed(Field(layout, bits), mask.geometry)


def _unpacked(stored: StoredFile, grid: Geometry, comm: Comm) -> Placed:
    slabs = Layout.slabs(comm, grid.shape)
    bits = stored.field(FOREGROUND_BITS, _of_bytes(slabs)).values
    cells = np.unpackbits(bits, axis=-1)[..., : grid.shape[-1]].reshape(slabs.local_shape)
    whole = Field(slabs, np.ascontiguousarray(cells))
    return Placed(whole.redistribute(Layout.balanced(comm, grid.shape)), grid)


def _of_bytes(slabs: Layout) -> Layout:
    return Layout.slabs(slabs.comm, (*slabs.shape[:-1], -(-slabs.shape[-1] // 8)))
