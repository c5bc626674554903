"""Where a part lies in a whole: all shifts at once, by Fourier transforms."""

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform, within
from parareg.linear.miniature import Miniature, blurred
from parareg.linear.motions import carrying
from parareg.settings.tuning import linear as tuning
from parareg.spectral.decomposition import smooth_size
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import SELF, Array
from parareg.spectral.sampler import Sampler


def best_shifts(part: Miniature, whole: Miniature, turns: Array, scale: float) -> Array:
    """Two poses per turn, from `part` to `whole`: where their shades, and their edges, meet best.

    Only shifts that put the part's middle within the whole are tried.
    """
    ndim = part.ndim
    cell = max(part.cell_for(tuning.POINTS[ndim][0]) * scale, whole.cell_for(tuning.SHIFTS[ndim]))
    part, whole = part.coarsened(cell / scale), whole.coarsened(cell)
    inner = whole.values.shape
    reach = np.minimum(np.ceil(part.sides.mean() * scale / 2 / whole.spacing), inner).astype(int)
    shape = [smooth_size(int(max(n + r, 2 * r + 1))) for n, r in zip(inner, reach, strict=True)]
    axes = tuple(range(1, ndim + 1))
    spectrum = np.fft.rfftn(_features(whole), shape, axes)
    sample = Sampler(Field(Layout.slabs(SELF, part.values.shape), _features(part)))
    steps = np.indices(2 * reach + 1) - reach.reshape(-1, *[1] * ndim)
    around = np.tensordot(whole.matrix[:-1, :-1], steps, 1)
    found = np.ix_(
        range(2), *((np.arange(n) - r) % s for n, r, s in zip(inner, reach, shape, strict=True))
    )
    middle, poses = part.frame[:-1, -1], np.empty((len(turns), 2, ndim + 1, ndim + 1))
    for turn, pair in zip(turns, poses, strict=True):
        places = transform(inv(part.matrix) @ carrying(turn.T / scale, 0 * middle, middle), around)
        pattern = sample(places) * within(part.values.shape, places)
        product = spectrum * np.fft.rfftn(pattern, shape, axes).conj()
        shades, edges = np.fft.irfftn(product, shape, axes)[found]
        for i, agreement in enumerate((np.abs(shades), edges)):
            best = np.append(np.unravel_index(agreement.argmax(), inner), 1)
            pair[i] = carrying(turn * scale, middle, (whole.matrix @ best)[:-1])
    return poses


def _features(image: Miniature) -> Array:
    """The shades and the strength of the edges, each with the same mean and spread everywhere."""

    def local_mean(values: Array) -> Array:
        return blurred(values, image.values.shape, tuning.FEATURE_WINDOW)

    edges = np.linalg.norm(np.gradient(image.values), axis=0)
    both, coverage = np.stack([image.values, edges]), local_mean(image.weight[None]) + 1e-6
    both -= local_mean(both * image.weight) / coverage
    variance = local_mean(both**2 * image.weight) / coverage
    return np.asarray(both * image.weight / np.sqrt(variance + tuning.VARIANCE_FLOOR), "f")
