"""The directions that the components of vectors and tensors lie along, on a grid."""

import numpy as np

from parareg.io.geometry import RAS_TO_LPS, Geometry, nearest_orthogonal
from parareg.io.nifti_header import file_axes
from parareg.io.oriented import Axes
from parareg.io.transforms.fsl import to_fsl
from parareg.spectral.ranks import Array


def frame_of(axes: Axes, grid: Geometry, size: int) -> Array:
    """The orthogonal matrix that takes `size` components to those of the grid's world.

    A slice may have three components. The third axis of its world is then its normal.
    """
    shape, placement = file_axes(grid)
    if axes == "fsl":
        volume = Geometry((*shape, 1)[:3], placement, "medical", grid.header)
        in_lps = nearest_orthogonal(np.linalg.inv(to_fsl(volume))[:3, :3])
    elif axes == "voxel":
        in_lps = nearest_orthogonal(placement[:3, :3])
    else:
        in_lps = RAS_TO_LPS[:3, :3] if axes == "ras" else np.eye(3)
    frame = from_lps(grid) @ in_lps
    if size == 3:
        return np.asarray(frame)
    # Two components are those of the two axes that lie nearest to the slice's plane.
    across = np.abs(frame[2]).argmax()
    return nearest_orthogonal(np.delete(frame[:2], across, axis=1))


def from_lps(grid: Geometry) -> Array:
    """The rotation from LPS to the grid's world, which differ only for a tilted slice."""
    if grid.ndim == 3 or not grid.header:
        return np.eye(3)
    shape, placement = file_axes(grid)
    sides = placement[:3, [axis for axis, size in enumerate(shape) if size > 1]]
    plane = grid.matrix[:2, :2] @ np.linalg.pinv(sides)
    return nearest_orthogonal(np.vstack([plane, np.cross(*plane)]))
