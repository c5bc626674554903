"""Where the part lies in the whole: all shifts at once, by Fourier transforms on one rank."""

import numpy as np
from numpy.linalg import inv

from parareg.linear import _orientations
from parareg.linear.features import LANES, rotating
from parareg.linear.motions import taking
from parareg.linear.similarity import Similarity, for_kernel
from parareg.settings.tuning import linear as tuning
from parareg.spectral.correlation import Correlation
from parareg.spectral.decomposition import smooth_size
from parareg.spectral.ranks import Array


class Shifts:
    """The sum S of the main pair on one level, for any rotation of the part at one scale.

    Only those shifts are tried that put the part's centre within the whole.
    """

    def __init__(self, similarity: Similarity, level: int, scale: float) -> None:
        ndim, self._similarity, self._scale = similarity.ndim, similarity, scale
        # A far larger whole would take too long on the part's cells.
        most = (2 * tuning.CELLS[ndim][level]) ** ndim
        cell = max(similarity.cell(level) * scale, similarity.whole.cell_for(most))
        whole = similarity.features(similarity.whole, cell)
        self._points = similarity.listed(similarity.part, cell / scale)
        self._matrix, inner = whole.image.matrix, whole.weight.shape
        # The grid is periodic, so it needs room for what juts out of the whole.
        reach = np.minimum(similarity.radius * scale / whole.image.spacing, inner)
        shape = tuple(smooth_size(int(size)) for size in inner + reach)
        self._correlation = Correlation(whole.tensors * whole.weight, shape)
        self._spread = np.empty((*shape, LANES), "f")
        self._pattern = np.moveaxis(self._spread, -1, 0)[: len(whole.tensors)]

    def best(self, rotations: Array, peaks: int) -> Array:
        """For each rotation and each of its highest peaks, a transform's entries and then S."""
        similarity, volume = self._similarity, self._spread[(None,) * (4 - self._spread.ndim)]
        to_cells = inv(self._matrix[:-1, :-1]) @ rotations * (self._scale * similarity.radius)
        placed = np.pad(to_cells, [(0, 0), (0, 0), (0, 1)])
        cells = np.zeros((len(rotations), peaks, similarity.ndim))
        sums = np.zeros((len(rotations), peaks))
        for i, arguments in enumerate(zip(*for_kernel(placed, rotating(rotations)), strict=True)):
            _orientations.spread(*self._points, *arguments, volume)
            found = self._correlation(self._pattern)
            for peak in range(peaks):
                cells[i, peak] = at = np.unravel_index(found.argmax(), found.shape)
                sums[i, peak] = found[at]
                found[tuple(slice(max(each - 2, 0), each + 3) for each in at)] = 0
        targets = (self._matrix[:-1, :-1] @ cells[..., None])[..., 0] + self._matrix[:-1, -1]
        parts = np.repeat(self._scale * rotations[:, None], peaks, axis=1)
        affines = taking(parts, similarity.centre, targets)
        return np.dstack([affines.reshape(*sums.shape, self._matrix.size), sums])
