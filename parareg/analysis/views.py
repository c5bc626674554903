"""Upright planes through a registration, small enough for one rank to draw."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.linalg import inv

from parareg.analysis.mapping import Mapping
from parareg.analysis.points import transform, within
from parareg.io.geometry import Geometry
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, reduce
from parareg.spectral.sampler import Sampler

_MOST_PIXELS = 512  # along a view's side


@dataclass(frozen=True)
class View:
    """(row, column) pictures of one plane. `moving` is where the headers alone put that image."""

    name: str
    size: tuple[float, float]  # height and width, in millimetres
    fixed: Array
    moving: Array
    warped: Array
    volume_change: Array  # the Jacobian of the whole map, less the sign of a reflection
    origins: Array  # (2, ...) millimetres down and across, from which each pixel was warped


@dataclass(frozen=True)
class Plane:
    """The cells of a grid that a view shows, and the array axes that run down and across it."""

    name: str
    geometry: Geometry
    indices: list[Array]
    axes: tuple[int, int]

    def cut(self, field: Field) -> Array:
        """A field's values there, on rank 0. Collective."""
        asks = field.layout.comm.rank == 0
        # Neighbouring indices are fetched in one piece, so thin the plane out afterwards.
        spans = [np.arange(i.min(), i.max() + 1) if asks else i[:0] for i in self.indices]
        values = field.fetch(spans)
        if not asks:
            return values
        return self._upright(values[(..., *np.ix_(*(i - i.min() for i in self.indices)))])

    def cells(self) -> Array:
        """The (d, rows, columns) indices."""
        return self._upright(np.stack(np.meshgrid(*self.indices, indexing="ij")))

    def _upright(self, values: Array) -> Array:
        ndim = len(self.indices)
        values = np.moveaxis(values, [axis - ndim for axis in self.axes], [-2, -1])
        return values if ndim == 2 else values[..., 0, :, :]


def planes(geometry: Geometry, foreground: Field) -> list[Plane]:
    """The image itself in 2D; in 3D three planes through the foreground's centre. Collective."""
    directions = geometry.matrix[:-1, :-1] / geometry.spacing
    along = _axes_along_world(directions)
    senses = np.sign(directions[range(geometry.ndim), along]).astype(int)
    if geometry.ndim == 2:
        layouts = [("", 0, 1, 1)] if geometry.kind == "array" else [("", 1, 0, 1)]
    elif geometry.kind == "medical":  # the head is up, and the patient's left is on the right
        layouts = [("axial", 1, 0, 1), ("coronal", 2, 0, -1), ("sagittal", 2, 1, -1)]
    else:
        layouts = [("x-y", 1, 0, 1), ("x-z", 2, 0, 1), ("y-z", 2, 1, 1)]
    centre, found = _centre(foreground), []
    for name, down, across, sense in layouts:
        indices = [np.array([cell]) for cell in centre]
        for world, order in ((down, sense), (across, 1)):
            size = geometry.shape[along[world]]
            indices[along[world]] = np.arange(size)[
                :: order * senses[world] * ceil(size / _MOST_PIXELS)
            ]
        found.append(Plane(name, geometry, indices, (along[down], along[across])))
    return found


def views(
    mapping: Mapping, fields: dict[str, Field], moving: Field, placement: Geometry
) -> list[View]:
    """The views on rank 0, from the fixed, warped, jacobian and foreground `fields`. Collective."""
    geometry, found = mapping.geometry, []
    sample = Sampler(moving, "nearest" if placement.same_grid(geometry) else "linear")
    draws = moving.layout.comm.rank == 0
    for plane in planes(geometry, fields["foreground"]):
        points = transform(geometry.matrix, plane.cells())
        indices = transform(inv(placement.matrix), points)
        before = sample(indices if draws else indices[:, :0])
        fixed, warped, jacobian = (plane.cut(fields[n]) for n in ("fixed", "warped", "jacobian"))
        displacement = plane.cut(mapping.displacement)
        if draws:
            spacing = np.take(geometry.spacing, plane.axes)
            height, width = spacing * np.take(geometry.shape, plane.axes)
            origins = transform(inv(mapping.linear @ geometry.matrix), points + displacement)
            view = View(
                plane.name,
                (height, width),
                fixed,
                np.where(within(placement.shape, indices), before, np.nan),
                warped,
                jacobian * np.sign(np.linalg.det(mapping.linear)),
                origins[list(plane.axes)] * spacing[:, None, None],
            )
            found.append(view)
    return found


def growth_of(jacobian: Field, foreground: Field) -> float:
    """The volume that the foreground takes in the moving image, over its own. Collective."""
    inside = foreground.redistribute(jacobian.layout).values
    sums = (
        np.einsum("i,i", jacobian.values.ravel(), inside.ravel(), dtype=float),
        np.count_nonzero(inside),
    )
    volume, count = reduce(jacobian.layout.comm, sums)
    return abs(float(volume / max(count, 1)))


def _axes_along_world(directions: Array) -> list[int]:
    """For each world axis, the array axis that runs most nearly along it."""
    closeness, along = np.abs(directions), [0] * len(directions)
    for _ in directions:
        world, axis = np.unravel_index(closeness.argmax(), closeness.shape)
        along[world] = int(axis)
        closeness[world] = closeness[:, axis] = -1
    return along


def _centre(foreground: Field) -> list[int]:
    layout, ndim = foreground.layout, len(foreground.layout.shape)
    moments = [
        index @ foreground.values.sum(tuple(set(range(ndim)) - {axis}), dtype=float)
        for axis, index in enumerate(layout.indices())
    ]
    *sums, mass = reduce(layout.comm, [*moments, foreground.values.sum(dtype=float)])
    return [round(each / max(mass, 1)) for each in sums]
