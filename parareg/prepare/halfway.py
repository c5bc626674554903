"""The space halfway between two images, in which a symmetric solve compares them.

Let T take the voxels of one image to those of the other, under the linear stage. The halfway
lattice lies at √T, so both images are rotated, scaled and interpolated by the same amount.
Nothing here depends on which image is the fixed one. Everything is collective.
"""

from collections.abc import Sequence
from itertools import permutations, product

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.io.geometry import Geometry
from parareg.prepare.domain import Domain, Lattice
from parareg.prepare.reading import ImagePair
from parareg.prepare.scan import Scan
from parareg.settings.tuning.grids import FEWEST_CELLS
from parareg.spectral.ranks import Array, total

_ROOT_ITERATIONS = 30  # Each halves the logarithm of a scale's error, or squares a small error.


def halfway_space(pairs: Sequence[ImagePair], linear: Array) -> tuple[Domain, Array] | None:
    """A domain over both views, and the box of its cells with content; None if they do not meet."""
    main, to_fixed = pairs[0], (np.eye(len(linear)), inv(linear))
    scans = main.fixed, main.moving
    grids = [placed @ scan.geometry.matrix for scan, placed in zip(scans, to_fixed, strict=True)]
    matrix = _between(*sorted(zip(scans, grids, strict=True), key=lambda side: _order(side[0])))
    views = np.array([_view(s, inv(matrix) @ grid) for s, grid in zip(scans, grids, strict=True)])
    if (views[:, 0].max(axis=0) > views[:, 1].min(axis=0)).any():
        return None
    first = views[:, 0].min(axis=0)
    shape = tuple((views[:, 1].max(axis=0) - first + 1).tolist())
    matrix[:-1, -1] += matrix[:-1, :-1] @ first
    sides = [Geometry(shape, each).spacing for each in (matrix, linear @ matrix)]
    spacing = np.sqrt(np.prod(sides, axis=0))
    # Beyond a view that cuts its content off, there is nothing with which to compare the other.
    known = [view - first for view, scan in zip(views, scans, strict=True) if scan.is_cut_off]
    limits = np.array([[0 * first, np.subtract(shape, 1)], *known])
    low, high = limits[:, 0].max(axis=0), limits[:, 1].min(axis=0)
    found = (
        scan.foreground_box(inv(matrix) @ placed @ scan.geometry.matrix, shape)
        for pair in pairs
        for scan, placed in zip((pair.fixed, pair.moving), to_fixed, strict=True)
    )
    boxes = [np.clip(box, low, high) for box in found if box is not None]
    lengths = [
        (np.maximum(last - start + 1, FEWEST_CELLS) * spacing).max() for start, last in boxes
    ]
    none, lattice = (0,) * len(shape), Lattice(matrix, tuple(spacing.tolist()))
    length = float(np.sqrt(lengths[0] * lengths[1]))
    content = np.array([np.min(boxes, axis=(0, 1)), np.max(boxes, axis=(0, 1))])
    return Domain(main.fixed.geometry, none, shape, length, none, lattice), content


def _order(scan: Scan) -> tuple[tuple[int, ...], float]:
    """The first image by this key lends the lattice the order and the directions of its axes."""
    return scan.geometry.shape, total(scan.values.layout.comm, scan.foreground.values)


def _between(first: tuple[Scan, Array], second: tuple[Scan, Array]) -> Array:
    """The matrix of the lattice halfway between two scans' grids, which come in one world."""
    shapes = [np.array(scan.geometry.shape) for scan, _ in (first, second)]
    own, other = (
        grid @ _shift((shape - 1) / 2)
        for (_, grid), shape in zip((first, second), shapes, strict=True)
    )
    across = inv(other) @ own
    swap = _nearest_swap(across)
    # An even count of voxels has none in its middle. On equal grids, the lattice is the voxels.
    is_even = (shapes[0] % 2 == 0) & (np.abs(swap[:-1, :-1].T) @ shapes[1] % 2 == 0)
    return np.asarray(own @ inv(_square_root(swap.T @ across)) @ _shift(is_even / 2))


def _nearest_swap(affine: Array) -> Array:
    """The reordering and flipping of axes that a transform comes nearest to, at any scales."""
    axes = np.arange(len(affine) - 1)
    rows = max(map(list, permutations(axes)), key=lambda order: abs(affine[order, axes].prod()))
    swap = np.eye(len(affine))
    swap[:-1, :-1] = 0
    swap[rows, axes] = np.sign(affine[rows, axes])
    return swap


def _square_root(affine: Array) -> Array:
    """By the iteration of Denman and Beavers. The transform must rotate by less than 180°."""
    root, reciprocal = affine, np.eye(len(affine))
    for _ in range(_ROOT_ITERATIONS):
        root, reciprocal = (root + inv(reciprocal)) / 2, (reciprocal + inv(root)) / 2
    return root


def _shift(by: Array) -> Array:
    matrix = np.eye(len(by) + 1)
    matrix[:-1, -1] = by
    return matrix


def _view(scan: Scan, to_lattice: Array) -> Array:
    """The first and the last cells of the box around an image."""
    corners = np.array(list(product(*((-0.5, size - 0.5) for size in scan.geometry.shape)))).T
    placed = np.round(transform(to_lattice, corners), 6)
    return np.array([np.ceil(placed.min(axis=1)), np.floor(placed.max(axis=1))], int)
