"""ITK's composite transform in HDF5, laid out as ANTs writes it: an affine and a field."""

from math import prod
from pathlib import Path

import h5py
import numpy as np

from parareg.io.atomic import atomic_write, writing
from parareg.io.placed import Placed
from parareg.spectral.field import Layout
from parareg.spectral.ranks import Array, agreed, on_root

_FIELD_VALUES = "TransformGroup/2/TransformParameters"


def write_composite(path: Path, displacement: Placed, linear: Array) -> None:
    """Write the map x ↦ linear(x + displacement(x)). Collective."""
    field, grid = displacement
    comm, ndim = field.layout.comm, grid.ndim
    order = list(range(ndim))[:: -1 if grid.x_is_last else 1]  # ITK's axes, from the fastest
    spacing = np.take(grid.spacing, order)
    placement = [np.take(grid.shape, order), grid.matrix[:-1, -1], spacing]
    placement += list(grid.matrix[:-1, order] / spacing)

    def lay_out(temporary: Path) -> int:
        with writing(path), h5py.File(temporary, "w", locking=False) as file:
            for index, kind in enumerate(("Composite", "Affine", "DisplacementField")):
                name = np.array(
                    [f"{kind}Transform_double_{ndim}_{ndim}"], h5py.string_dtype("ascii")
                )
                file[f"TransformGroup/{index}/TransformType"] = name
            file["TransformGroup/1/TransformParameters"] = [
                *linear[:-1, :-1].flat,
                *linear[:-1, -1],
            ]
            file["TransformGroup/1/TransformFixedParameters"] = np.zeros(ndim)
            file["TransformGroup/2/TransformFixedParameters"] = np.ravel(placement)
            # ITK converts the values as it reads them, so single precision halves the file.
            values = file.create_dataset(_FIELD_VALUES, (ndim * prod(grid.shape),), "<f4")
            values[-1] = 0  # HDF5 gives a dataset its place in the file when it is first written.
            return int(values.id.get_offset())

    slab = field.redistribute(Layout.slabs(comm, grid.shape, order[-1]))
    planes = slab.values.transpose(*(1 + axis for axis in reversed(order)), 0)
    with atomic_write(path, comm) as temporary:
        offset = on_root(comm, lambda: lay_out(temporary))
        offset += 4 * prod(planes.shape[1:]) * slab.layout.box[order[-1]].start
        # The ranks take turns, since a shared file system may not merge writes to one page.
        for turn in range(comm.size):
            with agreed(comm), writing(path):
                if turn == comm.rank:
                    with temporary.open("r+b") as file:
                        file.seek(offset)
                        file.writelines(plane.astype("<f4").tobytes() for plane in planes)
