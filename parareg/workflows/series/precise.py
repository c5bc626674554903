"""A frame's rigid transform, to a small part of a voxel.

The linear stage compares edges on coarse cells, which leaves a twentieth of a cell. That is nothing
to a deformation, but it is as much as a head moves between two frames. So the fit goes on by
Gauss-Newton steps on the intensities. Within each window the frame is taken to be a linear function
of the reference, plus noise of unknown variance. Shading therefore does not matter, and a window
that fits badly counts for little. Images of two contrasts are left to their edges.
"""

from dataclasses import replace

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.linear.aligned import Aligned
from parareg.linear.downsampled import Downsampled, DownsampledPair, blurred
from parareg.linear.motions import exponential, generators
from parareg.settings.tuning import batches as tuning
from parareg.settings.tuning.linear import VARIANCE_FLOOR, WINDOW
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import SELF, Array
from parareg.spectral.sampler import Sampler

_ROUNDING = 1 / (12 * 255**2)  # the variance of rounding to 8 bits, below which no fit is better
_MOST_STEPS = 12


def made_precise(aligned: Aligned) -> Aligned:
    """The same, with a better transform if the intensities show one within a cell. Collective."""
    if np.array_equal(aligned.linear, np.eye(len(aligned.linear))):
        return aligned  # The frame is the reference itself.
    pairs = [aligned.downsampled, *map(DownsampledPair.of, aligned.prepared.pairs[1:])]
    fixed, start = pairs[0].fixed, aligned.linear
    # In this frame, the points of the reference lie about 1 from the origin.
    radius, frame = float(np.linalg.norm(fixed.sides)) / 4, np.eye(fixed.ndim + 1)
    frame[:-1] *= radius
    frame[:-1, -1] = transform(fixed.matrix, (np.c_[list(fixed.values.shape)] - 1) / 2)[:, 0]
    basis = frame @ generators(fixed.ndim, "rigid") @ inv(frame)
    terms, linear, travelled = [_Term(pair, basis) for pair in pairs], start, np.zeros(len(basis))
    cell = fixed.spacing.min() / radius
    for _ in range(_MOST_STEPS):
        systems, alike = zip(*(term.normal_equations(linear) for term in terms), strict=True)
        system = np.sum(systems, axis=0)
        # What the images leave open, such as a disc's rotation, stays as it is.
        step = np.linalg.lstsq(system[:, :-1], system[:, -1], tuning.WEAKEST_MOTION)[0]
        linear, travelled = linear @ exponential(np.tensordot(step, basis, 1)), travelled + step
        if not all(alike) or np.linalg.norm(travelled) > cell:
            linear = start
            break
        if np.linalg.norm(step) < tuning.MOTION_TOLERANCE * cell:
            break
    return replace(aligned, linear=aligned.prepared.pair.comm.bcast(linear))


class _Term:
    """One image pair's part of the fit. Nothing here communicates."""

    def __init__(self, pair: DownsampledPair, basis: Array) -> None:
        fixed, moving, self._weight = pair
        cell = tuning.MOTION_BLUR * max(fixed.spacing.min(), moving.spacing.min())
        self._own, self._counts = _smoothed(fixed, cell)
        other, counts = _smoothed(moving, cell)
        layout = Layout.slabs(SELF, other.shape)
        # Linear interpolation blurs by an amount that depends on the shift, and so would bias it.
        self._other = Sampler(Field(layout, other), "cubic")
        self._sees = Sampler(Field(layout, counts))
        self._points, self._to_cells = fixed.points(), inv(moving.matrix)
        gradient = np.array(np.gradient(self._own))
        motions = (transform(inv(fixed.matrix) @ each, self._points) for each in basis)
        self._slopes = np.array([(each * gradient).sum(axis=0) for each in motions], "f")

    def normal_equations(self, linear: Array) -> tuple[Array, bool]:
        """A step's matrix, with the right side as its last column; and whether the model holds."""
        cells, own = transform(self._to_cells @ linear, self._points), self._own
        other, counts = self._other(cells), self._counts * self._sees(cells)
        cover = np.maximum(blurred(counts[None], own.shape, WINDOW), 1e-6)

        def local(*images: Array) -> Array:
            return np.asarray(blurred(np.array(images) * counts, own.shape, WINDOW) / cover)

        own_mean, mean, square, product = local(own, other, own * own, own * other)
        gain = (product - own_mean * mean) / (np.abs(square - own_mean**2) + VARIANCE_FLOOR)
        errors = mean + gain * (own - own_mean) - other
        weights = self._weight * counts / (local(errors**2)[0] + _ROUNDING)
        rows = np.r_[gain * self._slopes, errors[None]].reshape(-1, own.size)
        left, whole = (np.vdot(counts, each**2) for each in (errors, other - mean))
        system = np.asarray((rows[:-1] * weights.ravel()) @ rows.T, float)
        return system, bool(left < tuning.OTHER_CONTRAST * whole)


def _smoothed(image: Downsampled, width: float) -> tuple[Array, Array]:
    """The values under a Gaussian of this width, and how far each of them counts.

    A value near the edge of a mask or of the view is a mean from one side, and is displaced.
    """
    from scipy.ndimage import gaussian_filter

    values, cover = (
        gaussian_filter(each, width / image.spacing, mode="constant")
        for each in (image.values * image.weight, image.weight)
    )
    counts = np.clip(cover * 10 - 9, 0, 1)
    rim = np.ones(counts.shape, bool)
    rim[(slice(1, -1),) * rim.ndim] = False
    return values / np.maximum(cover, 1e-6), counts * ~rim
