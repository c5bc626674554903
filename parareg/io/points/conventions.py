"""From the coordinates that a file holds to an image's world, and the words that say so."""

from dataclasses import dataclass

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.nifti_header import file_axes
from parareg.io.points.pointset import Axes, PointSet
from parareg.spectral.ranks import Array


@dataclass(frozen=True)
class Convention:
    """What `columns` coordinates mean. A third one on a 2D image is the height above it."""

    axes: Axes
    columns: int
    reason: str = ""
    asked: bool = False  # RAS by the user's word, which concerns medical images alone

    @classmethod
    def of(cls, points: PointSet, name: object, *, ras: bool) -> "Convention":
        """The file's own, or RAS if it has none and the user says so."""
        columns = points.coordinates.shape[1]
        if ras and points.axes == "unsaid":
            return cls("ras", columns, "as --ras says", asked=True)
        if ras and points.axes != "ras":
            raise InputError(f"{name} is not in RAS, {points.reason}; leave out --ras")
        return cls(points.axes, columns, points.reason)

    def require_patient(self, *images: Geometry) -> None:
        """Refuse --ras where it would change nothing."""
        if self.asked and all(each.kind != "medical" for each in images):
            raise InputError("--ras is for medical images; these have no patient's axes")

    def to_world(self, geometry: Geometry) -> Array:
        """The homogeneous matrix to LPS millimetres."""
        ndim, size = geometry.ndim, self.columns + 1
        own = list(range(ndim))
        medical, picture = geometry.kind == "medical", geometry.kind == "picture"
        slowest_first = own[::-1] if medical else own
        order = {
            "itk index": own[::-1] if picture else own,
            "array index": slowest_first,
            "screen index": slowest_first[::-1],
        }.get(self.axes, own[::-1] if picture else None)
        matrix, kept = np.eye(size), [*own, size - 1]
        if order is not None:
            matrix[np.ix_(kept, kept)] = geometry.matrix[:, [*order, ndim]]
        elif medical and self.columns > ndim:
            matrix = _onto_slice(geometry)
        if self.axes == "ras" and (medical or not self.asked):
            matrix[:, :2] *= -1
        return matrix

    def describe(self, geometry: Geometry) -> str:
        """Such as "RAS millimetres, as its header says"."""
        flat, medical = geometry.ndim == 2, geometry.kind == "medical"
        screen = "column, row" if flat else "column, row, plane"
        if self.axes == "array index":
            name = f"voxel indices ({'row, column' if flat else 'plane, row, column'})"
        elif self.axes == "itk index":
            name = "ITK's voxel indices"
        elif self.axes == "screen index" or (geometry.kind == "picture" and self.axes != "ras"):
            name = f"pixels ({screen})"
        elif self.axes == "unsaid" and not medical:
            name = "array indices times the spacing"
        else:
            unit = "pixels" if geometry.kind == "picture" else "millimetres"
            name = f"{'RAS' if self.axes == 'ras' else 'LPS'} {unit}"
        return f"{name}, {self.reason}" if self.reason else name


def _onto_slice(geometry: Geometry) -> Array:
    """From 3D LPS to a slice's own 2D world and the height above it, wherever the slice lies."""
    shape, placement = file_axes(geometry)
    in_plane = placement[:3, [axis for axis, size in enumerate(shape) if size != 1]]
    normal = np.cross(*in_plane.T)
    frame, flat = np.eye(4), np.eye(4)
    frame[:3] = np.column_stack([in_plane, normal / np.linalg.norm(normal), placement[:3, 3]])
    flat[np.ix_([0, 1, 3], [0, 1, 3])] = geometry.matrix
    return flat @ np.linalg.inv(frame)
