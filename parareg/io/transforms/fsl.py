"""FSL's transforms, which count scaled voxels and so have a meaning only between two images."""

from pathlib import Path

import numpy as np
from numpy.linalg import inv

from parareg.errors import InputError
from parareg.io import nifti_fields as fields
from parareg.io.atomic import write_bytes
from parareg.io.geometry import Geometry
from parareg.io.images.stream import write_stream
from parareg.io.nifti_header import PLACING_FIELDS, header_for
from parareg.io.transforms.parts import Context, StoredField, cells_at, invertible
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, Comm

WARP_INTENT = 2006
RELATIVE = b"relative"  # the intent's name in our own warps, which spares a reader the guess
_CLEAR_RATIO = 1.5  # by which one reading of a warp must fit better than the other


def to_fsl(geometry: Geometry) -> Array:
    """From LPS to FSL's coordinates: the indices times the voxel size, in radiological order.

    FSL reverses x if the sform, or else the qform, is right-handed. It takes a file with neither
    to be radiological already.
    """
    sides, is_reversed = np.array(geometry.spacing), np.linalg.det(geometry.matrix) > 0
    if geometry.header:
        header = fields.record_of({name: geometry.header[name] for name in PLACING_FIELDS})
        sides = header["pixdim"][1:4].astype(float)
        is_reversed = (
            np.linalg.det(fields.sform_of(header)) > 0
            if header["sform_code"] > 0
            else header["qform_code"] > 0 and header["pixdim"][0] > 0
        )
    scaled = np.diag([*sides, 1.0])
    if is_reversed:
        scaled[0] = np.array([-1, 0, 0, geometry.shape[0] - 1]) * sides[0]
    return np.asarray(scaled @ inv(geometry.matrix))


def of_flirt(path: Path, matrix: Array, context: Context) -> Array:
    """FLIRT's matrix takes the moving image's coordinates to the fixed one's."""
    fixed, moving = context.volumes(f"FLIRT's matrix {path}")
    if len(matrix) != 4:
        raise InputError(f"FLIRT's matrix {path} must be 4x4")
    if not invertible(matrix):
        return matrix  # It is refused as it would be in any format.
    return inv(to_fsl(moving)) @ inv(matrix) @ to_fsl(fixed)


def of_fnirt(stored: StoredField, context: Context, *, is_relative: bool) -> StoredField:
    """A warp holds the moving image's coordinates, or else their offsets from its own."""
    grid = stored.geometry
    _, moving = context._replace(fixed=grid).volumes(f"FSL's warp {stored.name}")
    own, to_world = to_fsl(grid) @ grid.matrix, inv(to_fsl(moving))
    if not is_relative:
        # No header tells which it is, so like FSL we see whether the values follow the coordinates.
        middle = slice(grid.shape[2] // 2, grid.shape[2] // 2 + 1)
        values = stored.slab(middle)
        offsets = values - cells_at(own, grid.shape, middle)
        spreads = [each.std(axis=(1, 2, 3)).sum() for each in (values, offsets)]
        if not max(spreads) > _CLEAR_RATIO * min(spreads):
            raise InputError(
                f"{stored.name} may be a relative warp or an absolute one; "
                "convert it to an ITK displacement field"
            )
        is_relative = spreads[0] < spreads[1]

    def slab(planes: slice) -> Array:
        ends = stored.slab(planes) + (cells_at(own, grid.shape, planes) if is_relative else 0)
        world = np.tensordot(to_world[:3, :3], ends, 1) + to_world[:3, 3, None, None, None]
        return np.asarray(world - cells_at(grid.matrix, grid.shape, planes))

    return StoredField(stored.name, grid, slab)


def write_flirt(path: Path, matrix: Array, comm: Comm) -> None:
    """Write a matrix from the moving image's FSL coordinates to the fixed one's. Collective."""
    rows = ("  ".join(f"{number:.10f}" for number in row) + "\n" for row in matrix)
    write_bytes(path, "".join(rows).encode(), comm)


def write_warp(path: Path, offsets: Field, geometry: Geometry) -> None:
    """Write a relative warp, whose three components lie on the fourth axis. Collective."""
    dtype = offsets.values.dtype
    header = header_for(geometry, dtype, 3, 1.0, intent=(WARP_INTENT, RELATIVE))
    components = (Field(offsets.layout, each) for each in offsets.values)
    write_stream(path, offsets.layout.comm, header, components, dtype, compress=True)
