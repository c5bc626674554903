"""The orientations of an image's edges, which are the same in any contrast.

A gradient g gives the tensor T = g gᵀ / (|g|² + η²), less its trace. T ignores the sign of g, and
a bright spot counts no more than any other clear edge. The product of two images' tensors is the
normalised gradient field measure (Haber and Modersitzki, 2006), less what it is by chance.
"""

from dataclasses import replace
from functools import cache, cached_property
from itertools import combinations

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.linear import _orientations
from parareg.linear.downsampled import Downsampled, blurred, bordered
from parareg.linear.motions import polar
from parareg.settings.tuning import intensities
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array

LANES = 8  # A cell's features come first among so many numbers, and its weight comes last.
_FLAT = 1e-3  # A cell with less than this share of the most energy is not worth the time.
_SCATTER = np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])  # waves with no common period
_FAINT = 3e-3  # of the strong edges' gradient
_ENOUGH_CELLS = 1500  # for an estimate of the curvature
_DIRECTIONS = 32  # The sides of the polygon that stands for a convex hull.


class Features:
    """T on the grid of a downsampled image, in the basis of `tensor_basis` on the world's axes."""

    def __init__(self, image: Downsampled) -> None:
        self.image, shape = image, image.values.shape
        weight = image.weight * _off_the_rim(image)
        gradient = _gradient(image.values, image.matrix)
        length = np.sqrt(np.einsum("i...,i...->...", gradient, gradient))
        gradient /= np.sqrt(length**2 + _edge_floor(length, weight) ** 2)
        basis = tensor_basis(image.ndim).astype("f")
        products = (gradient[:, None] * gradient).reshape(image.ndim**2, -1)
        tensors = (basis.reshape(len(basis), -1) @ products).reshape(-1, *shape)
        # What all edges of a neighbourhood share, such as shading, places nothing.
        sums = blurred(np.concatenate([tensors * weight, [weight]]), shape, tuning.NEIGHBOURHOOD)
        tensors -= sums[:-1] / np.maximum(sums[-1], 1e-3)
        self.tensors, self.weight = tensors, weight.astype("f")

    @cached_property
    def grid(self) -> Array:
        """The cells as (x, y, z, `LANES`), within a border that stands for all beyond."""
        cells = bordered(self.tensors, self.weight, LANES, is_cut_off=self.image.is_cut_off)
        return cells[(None,) * (3 - self.image.ndim)]

    def of_warped(self, other: Downsampled, points: Array) -> "Features":
        """On this grid, those of another image at the world points to which the cells go."""
        values, weight = other.at(points)
        return Features(replace(self.image, values=values, weight=weight))

    def agreement_with(self, other: "Features", within: Array | float = 1.0) -> tuple[float, float]:
        """The correlation ρ and the evidence z of `similarity`, for features on the same grid."""
        weight, own = self.weight * other.weight * within, self.tensors
        norm = np.sqrt(np.sum(weight * own**2) * np.sum(weight * other.tensors**2)) + 1e-9
        product = np.sum(weight * own * other.tensors)
        return float(product / norm), float(product / np.sqrt(norm))

    def moments(self) -> tuple[Array, Array]:
        """The centre and the covariance of the edges, in the world."""
        points, mass = (
            self.image.points().reshape(self.image.ndim, -1),
            self._energy.ravel() + 1e-12,
        )
        return np.average(points, 1, mass), np.cov(points, aweights=mass, bias=True)

    @cached_property
    def _energy(self) -> Array:
        return np.asarray(np.einsum("i...,i...->...", self.tensors, self.tensors) * self.weight)

    @cached_property
    def informative(self) -> tuple[Array, ...]:
        """The indices of the cells that are worth comparing."""
        return np.nonzero(self._energy >= _FLAT * self._energy.max())

    @cached_property
    def _scatter(self) -> Array:
        """Numbers from 0 to 1 for each informative cell, the same however the image is stored."""
        ndim, middle = self.image.ndim, (np.c_[list(self.weight.shape)] - 1) / 2
        places = polar(self.image.matrix)[0] @ (np.array(self.informative) - middle)
        phases = _SCATTER[:ndim, :ndim] @ places
        return np.asarray(np.abs(phases - 2 * np.rint(phases / 2)))

    def listed(self, to_frame: Array) -> tuple[Array, Array]:
        """A point in each informative cell: its (n, 3) place in a frame, and its `LANES` numbers.

        The points are scattered within their cells. Interpolation then blurs the other image's
        noise equally under every transform, and none is favoured for how it meets that grid.
        """
        ndim, matrix = self.image.ndim, to_frame @ self.image.matrix
        indices = np.array(self.informative) + polar(self.image.matrix)[0].T @ (self._scatter - 0.5)
        places, within = np.zeros((2, indices.shape[1], 3), "f")
        places[:, 3 - ndim :], within[:, 3 - ndim :] = transform(matrix, indices).T, indices.T + 1
        cells = np.empty((len(places), LANES), "f")
        _orientations.interpolate(self.grid, within, cells)
        return places, cells

    def changes(self, frame: Array, basis: Array) -> Array:
        """How the tensors of some cells change under each of a frame's infinitesimal motions.

        The result is (motion, value), in shares of the tensors' norm.
        """
        indices = np.array(self.informative)
        indices = indices[:, self._scatter[0] * indices.shape[1] <= _ENOUGH_CELLS]
        shape, to_cells = np.c_[list(self.weight.shape)], inv(self.image.matrix) @ frame
        points = np.r_[transform(inv(to_cells), indices.astype(float)), [np.ones(indices.shape[1])]]

        def at(cells: Array) -> Array:
            return np.asarray(self.tensors[(slice(None), *np.clip(cells, 0, shape - 1))])

        steps = np.eye(len(indices), dtype=int)[..., None]
        slopes = np.array([at(indices + step) - at(indices - step) for step in steps]) / 2
        root, own = np.sqrt(self.weight[tuple(indices)]), at(indices)
        moved = np.einsum("kin,icn->kcn", (to_cells @ basis)[:, :-1] @ points, slopes)
        changes = (moved - reorienting(basis) @ own) * root
        return np.asarray(changes.reshape(len(basis), -1) / (np.linalg.norm(own * root) + 1e-9))


@cache
def tensor_basis(ndim: int) -> Array:
    """An orthonormal basis of the symmetric matrices with no trace: two in 2D, and five in 3D."""
    unit = np.eye(ndim * ndim).reshape((ndim,) * 4)
    shears = [unit[i, j] + unit[j, i] for i, j in combinations(range(ndim), 2)]
    stretches = [sum(unit[j, j] - unit[i, i] for j in range(i)) for i in range(1, ndim)]
    return np.array([each / np.linalg.norm(each) for each in shears + stretches])


def rotating(rotations: Array) -> Array:
    """The matrices that take the features of T to those of R T Rᵀ."""
    basis = tensor_basis(rotations.shape[-1])
    rotated = rotations[:, None] @ basis @ rotations[:, None].mT
    return np.asarray(basis.reshape(len(basis), -1) @ rotated.reshape(*rotated.shape[:2], -1).mT)


def reorienting(motions: Array) -> Array:
    """The derivatives of `rotating` along homogeneous infinitesimal motions."""
    spins = (motions - motions.mT)[:, None, :-1, :-1] / 2
    basis = tensor_basis(spins.shape[-1])
    return np.asarray(np.einsum("aij,kbij->kab", basis, spins @ basis - basis @ spins))


def _gradient(values: Array, matrix: Array) -> Array:
    """Along the world's axes, by central differences."""
    slopes = [
        np.gradient(values, axis=axis) if size > 1 else np.zeros_like(values)
        for axis, size in enumerate(values.shape)
    ]
    return np.tensordot(inv(matrix[:-1, :-1]).T.astype("f"), np.array(slopes), 1)


def _edge_floor(length: Array, weight: Array) -> float:
    """η, from a mean of |g| that neither flat surroundings nor a few strong edges can sway."""
    # Plain roots would magnify the round-off and the noise of a flat place.
    faint = _FAINT * np.vdot(length, length) / (length.sum() + 1e-12) + 1e-12
    roots = length / np.sqrt(length + faint)
    typical = float(np.sum(length * weight) / (np.sum(roots * weight) + 1e-12)) ** 2
    return tuning.EDGE_FLOOR * typical + 1e-12


def _off_the_rim(image: Downsampled) -> Array | float:
    """A weight that fades towards the foreground's convex hull, on a plane with many cells.

    The hull may be the anatomy's outline, or only a frame or an aperture. Either way the coarse
    levels have used all that so smooth a curve can tell, and it would drown the fine detail.
    """
    share = tuning.RIM_CELLS / np.sqrt(image.values.size)
    inside = np.abs(image.values) > intensities.FOREGROUND_CONTRAST
    if image.ndim > 2 or share >= 1 or not inside.any():
        return 1.0
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
    normals = np.array([np.cos(angles), np.sin(angles)], "f").T
    rows = np.flatnonzero(inside.any(axis=1))
    ends = np.r_[
        inside[rows].argmax(axis=1), inside.shape[1] - 1 - inside[rows, ::-1].argmax(axis=1)
    ]
    support = (normals @ np.array([np.r_[rows, rows], ends], "f")).max(axis=1)
    cells = np.r_[np.indices(inside.shape, "f").reshape(2, -1), np.ones((1, inside.size), "f")]
    depth = (np.c_[-normals, support] @ cells).min(axis=0)
    fade = np.clip((depth - tuning.RIM_WIDTH) / 2, 0, 1).reshape(inside.shape)
    return np.asarray(share**2 + (1 - share**2) * fade, "f")
