"""A result's fields in its file, and those that a lean file leaves out. All collective."""

import json
from dataclasses import dataclass
from math import prod
from pathlib import Path

from numpy.linalg import inv

from parareg.analysis.composition import Link, followed_by, unmoved
from parareg.analysis.inversion import Inverse, continued
from parareg.analysis.mapping import Mapping
from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import StoredFile
from parareg.io.placed import Placed
from parareg.spectral.field import Layout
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
STAGES = "stages/"
LEAN_FIELDS = ("displacement", "foreground")  # all that result.h5 holds under `--outputs`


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
            return stored.names()

    def read(self, name: str, comm: Comm) -> Placed:
        """This rank's block of one field."""
        with StoredFile(self.path, comm) as stored:
            if json.loads(stored.text("geometry"))["stamp"] != self.stamp:
                raise InputError(
                    f"{self.path} has been replaced since it was loaded; load it again"
                )
            grid = self.moving if name == "inverse_displacement" else self.fixed
            if name in ("velocity", "deformation_gradient") or name.startswith(STAGES):
                shape = stored.shape(name)[-self.fixed.ndim :]
                grid = Geometry(shape, stored.attributes(name)["voxel_to_world"])
            return Placed(stored.field(name, Layout.balanced(comm, grid.shape)), grid)


def inverse_of(forward: Mapping, moving: Geometry) -> Placed:
    """The inverse map's displacement on the moving grid, by Newton's method.

    The map has no more detail than the fixed grid holds. A moving grid of many more voxels
    therefore interpolates the inverse from the fixed grid's image under the linear stage.
    """
    comm, fixed = forward.displacement.layout.comm, forward.geometry
    link = Link(inv(forward.linear), lambda: Inverse(forward), lambda: continued(forward))
    if prod(moving.shape) > 2 * prod(fixed.shape):
        grid = Geometry(fixed.shape, forward.linear @ fixed.matrix)
        coarse = followed_by(unmoved(comm, grid), [link])[0]
        link = Link.known(coarse.linear, lambda: coarse, lambda: forward)
    return Placed(followed_by(unmoved(comm, moving), [link])[0].displacement, moving)
