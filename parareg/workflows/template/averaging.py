"""Each subject's share of a template, and their mean. Everything here is collective.

Shares are added from their files one at a time, so the memory does not grow with the cohort.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from pathlib import Path

import numpy as np
from numpy.linalg import inv

from parareg.analysis.inversion import Inverse
from parareg.analysis.mapping import Mapping
from parareg.analysis.points import lattice, tabulate, transform
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import StoredFile, write_file
from parareg.io.placed import Placed
from parareg.prepare.scan import Scan
from parareg.settings.tuning import batches as tuning
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, Comm, extent, reduce
from parareg.spectral.sampler import Sampler
from parareg.workflows.template.cohort import contrast_of


def write_fields(path: Path, comm: Comm, **fields: Placed) -> None:
    """Keep fields with their grids."""
    places = {name: {"voxel_to_world": each.geometry.matrix} for name, each in fields.items()}
    blocks = {name: each.field for name, each in fields.items()}
    write_file(path, comm, blocks, attributes=places, arrays={}, texts={}, durable=True)


def read_field(path: Path, name: str, comm: Comm) -> Placed:
    """One that `write_fields` has kept."""
    with StoredFile(path, comm) as stored:
        matrix = stored.attributes(name)["voxel_to_world"]
        grid = Geometry(stored.shape(name)[1 - len(matrix) :], matrix)
        return Placed(stored.field(name, Layout.balanced(comm, grid.shape)), grid)


def appearance(scan: Scan, mapping: Mapping) -> Placed:
    """A subject under its map, with 0 for its background and 1 for its usual contrast.

    It is NaN where the subject's image does not reach, unless background is known to lie there.
    """
    layout, beyond = scan.values.layout, np.nan if scan.is_cut_off else 0.0
    contrast = contrast_of(scan)
    values = ((scan.values.values - scan.background) / contrast).astype(np.float32)
    moved = mapping.pull(Field(layout, values), scan.geometry, None, "cubic", beyond)
    np.clip(moved.values, *extent(layout.comm, values), out=moved.values)
    if mask := scan.mask:  # padding that cuts the content off
        moved.values[mapping.pull(mask.values, mask.geometry, None, "nearest").values == 0] = np.nan
    return Placed(moved, mapping.geometry)


@dataclass(frozen=True)
class Mean:
    """The mean appearance and deformation of some shares, on the grid that they were made on."""

    image: Field
    deformation: Field | None
    grid: Geometry
    roughness: float  # the mean of the subjects' own

    @classmethod
    def of(cls, shares: Sequence[Path], comm: Comm, *, deformed: bool) -> "Mean":
        """Add up the files in their order."""
        first, grid = read_field(shares[0], "appearance", comm)
        layout, roughness = first.layout, 0.0
        summed, counts = np.zeros(layout.local_shape), np.zeros(layout.local_shape, np.int32)
        moved = np.zeros((grid.ndim * deformed, *layout.local_shape), np.float32)
        for path in shares:
            own = read_field(path, "appearance", comm).field
            known = ~np.isnan(own.values)
            summed += np.where(known, own.values, 0)
            counts += known
            roughness += _roughness(own) / len(shares)
            if deformed:
                moved += read_field(path, "deformation", comm).field.values / len(shares)
        image = Field(layout, (summed / np.maximum(counts, 1)).astype(np.float32))
        return cls(image, Field(layout, moved) if deformed else None, grid, roughness)

    def template(self, pose: Array) -> Field:
        """The image after the mean deformation and the mean `pose`, which the maps then lack."""
        image, grid, layout = self.image, self.grid, self.image.layout
        if self.deformation:
            undo = Inverse(Mapping(self.deformation, grid, np.eye(grid.ndim + 1)))
            image = self._pulled(undo, pose)
        # Averaging blurs, so bring the fine detail back towards the subjects' own.
        amount = sqrt(self.roughness / (_roughness(image) or np.inf)) - 1
        around = _neighbours(image)
        detail = image.values - sum(around) / len(around)
        sharp = image.values + float(np.clip(amount, 0, tuning.MOST_SHARPENING)) * detail
        low, high = image.values.copy(), image.values.copy()
        for each in around:
            np.minimum(low, each, out=low)
            np.maximum(high, each, out=high)
        return Field(layout, np.clip(sharp, low, high))

    def _pulled(self, undo: Inverse, pose: Array) -> Field:
        layout, grid = self.image.layout, self.grid
        sample, to_index = Sampler(self.image, "cubic"), inv(grid.matrix)

        def at(rows: slice) -> Array:
            return sample(transform(to_index, undo(lattice(layout, inv(pose) @ grid.matrix, rows))))

        moved = tabulate(layout, at, np.float32)
        np.clip(moved.values, *extent(layout.comm, self.image.values), out=moved.values)
        return moved


def mean_velocity(shares: Sequence[Path], comm: Comm) -> Placed:
    """On the first one's grid. They all lie along the template's axes."""
    first = read_field(shares[0], "velocity", comm)
    summed = first.field.values
    for path in shares[1:]:
        summed += _on_grid_of(read_field(path, "velocity", comm), first)
    return Placed(Field(first.field.layout, summed / len(shares)), first.geometry)


def less_mean(velocity: Placed, mean: Placed, pose: Array) -> Placed:
    """A subject's velocity for the new template, to first order in the mean velocity."""
    field, grid = velocity
    moved = Geometry(grid.shape, pose @ grid.matrix)
    stretch = np.divide(moved.spacing, grid.spacing).reshape(-1, *[1] * grid.ndim)
    values = (field.values - _on_grid_of(mean, velocity)) * stretch
    return Placed(Field(field.layout, values.astype(field.values.dtype)), moved)


def _on_grid_of(velocity: Placed, other: Placed) -> Array:
    layout, sample = other.field.layout, Sampler(velocity.field, "cubic", periodic=True)
    to_index = inv(velocity.geometry.matrix) @ other.geometry.matrix

    def at(rows: slice) -> Array:
        return sample(lattice(layout, to_index, rows))

    return tabulate(layout, at, sample.dtype, velocity.field.components).values


def _neighbours(field: Field) -> list[Array]:
    """The values one cell away along each axis, both ways."""
    layout = field.layout
    halo = [np.clip(i, 0, n - 1) for i, n in zip(layout.indices(1), layout.shape, strict=True)]
    padded, inner = field.fetch(halo), [slice(1, -1)] * len(halo)
    return [
        padded[*inner[:axis], side, *inner[axis + 1 :]]
        for axis in range(len(halo))
        for side in (slice(-2), slice(2, None))
    ]


def _roughness(field: Field) -> float:
    """The mean square of the steps between neighbours that are both known."""
    sums = np.zeros(2)
    for each in _neighbours(field)[::2]:
        squares = (each - field.values) ** 2
        known = squares[~np.isnan(squares)]
        sums += known.sum(dtype=float), known.size
    summed, count = reduce(field.layout.comm, sums)
    return float(summed / max(count, 1))
