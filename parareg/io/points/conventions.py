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
    from_imagej: bool = False
    calibrated: bool = False  # ImageJ's X and Y are in the image's unit, not in pixels

    @classmethod
    def of(
        cls, points: PointSet, name: object, *, ras: bool, calibrated: bool = False
    ) -> "Convention":
        """The file's own, or what the user says where it has none."""
        columns = points.coordinates.shape[1]
        if calibrated and (ras or not points.from_imagej):
            raise InputError(
                f"--calibrated is for ImageJ's tables, without --ras; leave it out for {name}"
            )
        if ras and points.axes == "unsaid":
            return cls("ras", columns, "as --ras says", asked=True)
        if ras and points.axes != "ras":
            raise InputError(f"{name} is not in RAS, {points.reason}; leave out --ras")
        return cls(points.axes, columns, points.reason, False, points.from_imagej, calibrated)

    def require_patient(self, *images: Geometry) -> None:
        """Refuse --ras where it would change nothing."""
        if self.asked and all(each.kind != "medical" for each in images):
            raise InputError("--ras is for medical images; these have no patient's axes")

    def to_world(self, geometry: Geometry) -> Array:
        """The homogeneous matrix to the image's world. Indices are those of its finest level."""
        grid, axes, size = geometry.finest, self._axes_on(geometry), self.columns + 1
        own, medical = list(range(grid.ndim)), grid.kind == "medical"
        slowest_first = own[::-1] if medical else own
        order = {
            "itk index": own[::-1] if grid.x_is_last else own,
            "array index": slowest_first,
            "screen index": slowest_first[::-1],
        }.get(axes, own[::-1] if grid.kind == "picture" else None)
        matrix, kept = np.eye(size), [*own, size - 1]
        if order is not None:
            matrix[np.ix_(kept, kept)] = grid.matrix[:, [*order, grid.ndim]]
        elif medical and self.columns > grid.ndim:
            matrix = _onto_slice(grid)
        if axes == "ras" and (medical or not self.asked):
            matrix[:, :2] *= -1
        if self.calibrated:
            matrix[:, :2] /= _pixel_size(grid)
        return matrix

    def describe(self, geometry: Geometry) -> str:
        """Such as "RAS millimetres, as its header says"."""
        axes, flat = self._axes_on(geometry), geometry.ndim == 2
        screen = "column, row" if flat else "column, row, plane"
        if self.calibrated:
            name = "the image's own unit"
        elif axes == "array index":
            name = f"voxel indices ({'row, column' if flat else 'plane, row, column'})"
        elif axes == "itk index":
            name = "ITK's voxel indices"
        elif axes == "screen index" or (geometry.kind == "picture" and axes != "ras"):
            name = f"pixels ({screen})"
        elif axes == "unsaid" and geometry.kind == "microscopy":
            name = "millimetres along the image's x, y and z"
        elif axes == "unsaid" and geometry.kind == "array":
            name = "array indices times the spacing"
        else:
            unit = "pixels" if geometry.kind == "picture" else "millimetres"
            name = f"{'RAS' if axes == 'ras' else 'LPS'} {unit}"
        return f"{name}, {self.reason}" if self.reason else name

    def doubts(self, name: object, geometry: Geometry) -> list[str]:
        """What the user should check."""
        in_pixels = self._axes_on(geometry) == "screen index" and not self.calibrated
        if not in_pixels or _pixel_size(geometry.finest) == (1, 1):
            return []
        return [
            f"X and Y in {name} are taken as pixels, but ImageJ measures a scaled image in its "
            "unit; if it did, measure again with the scale removed, or give apply --calibrated"
        ]

    def _axes_on(self, geometry: Geometry) -> Axes:
        """ImageJ's table of a plane looks like any other, so on a medical image it is LPS."""
        is_screen = self.from_imagej and (self.calibrated or geometry.x_is_last)
        return "screen index" if is_screen else self.axes


def _pixel_size(grid: Geometry) -> tuple[float, ...]:
    """The width and the height that ImageJ would show."""
    if grid.calibration:
        return grid.calibration.sizes[:-3:-1] if grid.x_is_last else grid.calibration.sizes[:2]
    return grid.spacing[:2] if grid.kind == "medical" else (1, 1)


def _onto_slice(geometry: Geometry) -> Array:
    """From 3D LPS to a slice's own 2D world and the height above it, wherever the slice lies."""
    shape, placement = file_axes(geometry)
    in_plane = placement[:3, [axis for axis, size in enumerate(shape) if size != 1]]
    normal = np.cross(*in_plane.T)
    frame, flat = np.eye(4), np.eye(4)
    frame[:3] = np.column_stack([in_plane, normal / np.linalg.norm(normal), placement[:3, 3]])
    flat[np.ix_([0, 1, 3], [0, 1, 3])] = geometry.matrix
    return flat @ np.linalg.inv(frame)
