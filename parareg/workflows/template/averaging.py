"""Each subject's share of a template, and their mean. Everything here is collective.

Shares are added from their files one at a time, so the memory does not grow with the cohort.
"""

from collections.abc import Iterator, Sequence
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
from parareg.prepare.notes import Notes
from parareg.prepare.scan import Scan
from parareg.settings import metrics
from parareg.settings.tuning import batches as tuning
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, Comm, extent, reduce
from parareg.spectral.sampler import Interpolation, Sampler
from parareg.workflows.batch.members import Member, read_further, read_side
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
    if mask := scan.mask:  # It is the user's mask, or padding that cuts the content off.
        moved.values[mapping.pull(mask.values, mask.geometry, None, "nearest").values == 0] = np.nan
    return Placed(moved, mapping.geometry)


def appearances(member: Member, fixed: Member, mapping: Mapping) -> dict[str, Placed]:
    """A subject's image and each further one under its map, by their names in its share."""
    comm = mapping.displacement.layout.comm
    notes = Notes(comm, quiet=True)
    main = read_side("moving", (fixed, member), notes, comm)
    found = [appearance(main.scan, mapping)]
    for asked, (raw, own) in zip(member.further, read_further(member, main, notes), strict=True):
        if asked.metric == metrics.LABELS:  # Large numbers are exact only in double precision.
            numbers = Field(raw.layout, np.nan_to_num(raw.values).astype(float))
            moved = mapping.pull(numbers, own.image.geometry, None, "nearest")
        else:
            moved = appearance(own.scan, mapping).field
        moved.values[np.isnan(found[0].field.values)] = np.nan
        found.append(Placed(moved, mapping.geometry))
    return {_dataset(contrast): each for contrast, each in enumerate(found)}


def _dataset(contrast: int) -> str:
    return f"appearance_{contrast}" if contrast else "appearance"


@dataclass(frozen=True)
class Mean:
    """Some shares with their mean deformation and mean affine transform.

    A template is the average of the shares moved by both, which the subjects' maps then lack.
    """

    shares: Sequence[Path]
    deformation: Field | None
    affine: Array
    grid: Geometry
    comm: Comm

    @classmethod
    def of(cls, shares: Sequence[Path], affine: Array, comm: Comm, *, deformed: bool) -> "Mean":
        """Add up the deformations in the order of the files."""
        grid = read_field(shares[0], _dataset(0), comm).geometry
        if not deformed:
            return cls(shares, None, affine, grid, comm)
        layout = Layout.balanced(comm, grid.shape)
        moved = np.zeros((grid.ndim, *layout.local_shape), np.float32)
        for path in shares:
            moved += read_field(path, "deformation", comm).field.values / len(shares)
        return cls(shares, Field(layout, moved), affine, grid, comm)

    def labels(self, contrast: int) -> Field:
        """The most frequent label at each voxel.

        This is the count of Misra and Gries, whose memory does not grow with the labels. It is
        exact wherever no more than `LABEL_CANDIDATES` labels meet.
        """
        layout = Layout.balanced(self.comm, self.grid.shape)
        candidates = np.zeros((tuning.LABEL_CANDIDATES, *layout.local_shape))
        votes = np.zeros(candidates.shape, np.int32)
        for own in self._each(contrast):
            waiting = ~np.isnan(own.values)
            for candidate, count in zip(candidates, votes, strict=True):
                count += (same := waiting & (candidate == own.values))
                waiting &= ~same
            for candidate, count in zip(candidates, votes, strict=True):
                free = waiting & (count == 0)
                candidate[free], count[free] = own.values[free], 1
                waiting &= ~free
            votes -= waiting
        winners = np.take_along_axis(candidates, votes.argmax(axis=0)[None], 0)[0]
        return self._warped(Field(layout, winners), "nearest")

    def template(self, contrast: int) -> Field:
        """The mean of the main images, which are `contrast` 0, or of some further ones."""
        layout, roughness = Layout.balanced(self.comm, self.grid.shape), 0.0
        summed, counts = np.zeros(layout.local_shape), np.zeros(layout.local_shape, np.int32)
        for own in self._each(contrast):
            known = ~np.isnan(own.values)
            summed += np.where(known, own.values, 0)
            counts += known
            roughness += _roughness(own) / len(self.shares)
        image = Field(layout, (summed / np.maximum(counts, 1)).astype(np.float32))
        image = self._warped(image, "cubic")
        # Averaging blurs, so bring the fine detail back towards the subjects' own.
        amount = sqrt(roughness / (_roughness(image) or np.inf)) - 1
        around = _neighbours(image)
        detail = image.values - sum(around) / len(around)
        sharp = image.values + float(np.clip(amount, 0, tuning.MOST_SHARPENING)) * detail
        low, high = image.values.copy(), image.values.copy()
        for each in around:
            np.minimum(low, each, out=low)
            np.maximum(high, each, out=high)
        return Field(layout, np.clip(sharp, low, high))

    def _each(self, contrast: int) -> Iterator[Field]:
        return (read_field(path, _dataset(contrast), self.comm).field for path in self.shares)

    def _warped(self, image: Field, kind: Interpolation) -> Field:
        if self.deformation is None:
            return image
        layout, grid = image.layout, self.grid
        undo = Inverse(Mapping(self.deformation, grid, np.eye(grid.ndim + 1)))
        sample, to_index = Sampler(image, kind), inv(grid.matrix)

        def at(rows: slice) -> Array:
            points = lattice(layout, inv(self.affine) @ grid.matrix, rows)
            return sample(transform(to_index, undo(points)))

        moved = tabulate(layout, at, image.values.dtype)
        np.clip(moved.values, *extent(layout.comm, image.values), out=moved.values)
        return moved


def mean_velocity(shares: Sequence[Path], comm: Comm) -> Placed:
    """On the first one's grid. They all lie along the template's axes."""
    first = read_field(shares[0], "velocity", comm)
    summed = first.field.values
    for path in shares[1:]:
        summed += _on_grid_of(read_field(path, "velocity", comm), first)
    return Placed(Field(first.field.layout, summed / len(shares)), first.geometry)


def less_mean(velocity: Placed, mean: Placed, affine: Array) -> Placed:
    """A subject's velocity for the new template, to first order in the mean velocity."""
    field, grid = velocity
    moved = Geometry(grid.shape, affine @ grid.matrix)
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
