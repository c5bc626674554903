"""What an image's values look like, whatever its header says. Everything here is collective."""

import numpy as np

from parareg.analysis.matrices import determinant
from parareg.io.images import Image
from parareg.io.images.image import plain
from parareg.io.oriented import Order, as_matrices
from parareg.io.source import reading
from parareg.prepare.labels import Regions
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import SELF, Array, anywhere, on_root, reduce

TENSOR_ORDERS: tuple[Order, ...] = ("lower", "upper", "diagonal first")

_SAMPLED_SIDE = {2: 512, 3: 64}  # of the box that stands for a whole image
_SAMPLED_PLANES = 8  # of a file that is read by whole planes
_NEARLY_ALL = 0.9
_UNIT_TOLERANCE = 0.01
_SOLID_SHARE = 0.25  # Labels have more voxels than this beside a like one, and noisy images fewer.
_OPPOSITE = -0.9  # the cosine between two neighbours that differ only in their sign
_MOST_OPPOSED = 0.05  # of the neighbours' products; a smooth field turns round only where it is 0


def middle_of(image: Image, volumes: int) -> Field:
    """A small box of an image on every rank, with the samples of its first volumes on one axis."""
    shape, axis = image.geometry.shape, image.source.slab_axis
    sides = [min(size, _SAMPLED_SIDE[len(shape)]) for size in shape]
    if axis is not None:
        planes = min(sides[axis], _SAMPLED_PLANES) if len(shape) == 3 else sides[axis]
        sides = [*shape[:axis], planes, *shape[axis + 1 :]]
    box = tuple(
        slice((n - side) // 2, (n + side) // 2) for n, side in zip(shape, sides, strict=True)
    )

    def read() -> Array:
        with reading(image.name):
            blocks = image.source.blocks(box, range(volumes))
            return np.concatenate([plain(block).reshape(-1, *sides) for block in blocks])

    return Field(Layout.slabs(SELF, sides), on_root(image.comm, read))


def count_of_labels(image: Field) -> int:
    """How many labels a scalar image seems to hold: 0 if it does not look like labels."""
    values, comm = image.values, image.layout.comm
    if values.dtype.kind == "c":
        return 0
    # This pass is cheap, and spares most images the census.
    filled = (values[..., 1:] != 0) & np.isfinite(values[..., 1:])
    alike = filled & (values[..., 1:] == values[..., :-1])
    solid, count = reduce(comm, [np.count_nonzero(alike), np.count_nonzero(filled)])
    regions = Regions.of(image) if solid > _SOLID_SHARE * count else None
    if not (regions and regions.look_like_labels):
        return 0
    is_constant = len(regions.sizes) == 1 and not anywhere(comm, (values == 0).any())
    return 0 if is_constant else len(regions.sizes)


def have_unit_length(vectors: Field) -> bool:
    """Whether nearly all vectors do, but for the background."""
    lengths = np.linalg.norm(_known(vectors.values), axis=0)
    near = np.count_nonzero(np.abs(lengths - 1) < _UNIT_TOLERANCE)
    unit, count = reduce(vectors.layout.comm, [int(near), len(lengths)])
    return bool(unit > _NEARLY_ALL * count)


def flip_between_neighbours(vectors: Field) -> bool:
    """Whether many vectors are the opposite of the next one, as a solver's eigenvectors are."""
    values = np.nan_to_num(vectors.values.astype(float), posinf=0, neginf=0)
    lengths = np.linalg.norm(values, axis=0)
    sizes = lengths[..., 1:] * lengths[..., :-1]
    opposed = (values[..., 1:] * values[..., :-1]).sum(axis=0) < _OPPOSITE * sizes
    part, whole = reduce(vectors.layout.comm, [sizes[opposed].sum(), sizes.sum()])
    return bool(part > _MOST_OPPOSED * whole)


def definite_share(tensors: Field, order: Order, size: int) -> float:
    """The share of positive definite tensors, by Sylvester's criterion; 1 if all are zero."""
    counts = np.zeros(2)
    for rows in tensors.layout.row_chunks():
        found = as_matrices(_known(tensors.values[:, rows]), order, size).T
        minors = [found[0, 0], *(determinant(found[:n, :n]) for n in range(2, size + 1))]
        counts += np.count_nonzero(np.min(minors, axis=0) > 0), found.any(axis=(0, 1)).sum()
    definite, count = reduce(tensors.layout.comm, counts)
    return float(definite / count) if count else 1.0


def oriented_look(image: Field) -> str | None:
    """The flag that components seem to call for. Probabilities and colours are never negative."""
    if not anywhere(image.layout.comm, (image.values < 0).any()):
        return None
    if len(image.values) < 6:
        return "--vectors" if have_unit_length(image) else None
    is_definite = any(definite_share(image, order, 3) > _NEARLY_ALL for order in TENSOR_ORDERS)
    return "--tensors" if is_definite else None


def _known(values: Array) -> Array:
    """The (components, n) values that are neither background nor missing."""
    return np.asarray(values[:, np.isfinite(values).all(axis=0) & values.any(axis=0)], float)
