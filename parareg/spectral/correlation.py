"""The cross-correlation of small images, for all shifts at once and on one rank."""

import numpy as np
from mpi4py_fft import fftw

from parareg.spectral.field import Shape
from parareg.spectral.ranks import Array


class Correlation:
    """That of patterns with one image of several channels, on a periodic grid that holds it."""

    def __init__(self, image: Array, shape: Shape) -> None:
        # Measured plans would round differently from rank to rank.
        axes, flags = tuple(range(-len(shape), 0)), (fftw.FFTW_ESTIMATE,)
        padded = fftw.aligned((len(image), *shape), dtype="f")
        self._forward = fftw.rfftn(padded, axes=axes, flags=flags)
        modes = fftw.aligned_like(self._forward.output_array[0])
        self._backward = fftw.irfftn(modes, s=shape, axes=axes, flags=flags)
        self._inner = tuple(map(slice, image.shape[1:]))
        padded[...] = 0
        padded[(slice(None), *self._inner)] = image
        self._modes = self._forward().conj() / np.prod(shape, dtype="f")

    def __call__(self, pattern: Array) -> Array:
        """Σ pattern(x) · image(x + s), for each cell s of the image; valid until the next call."""
        self._forward.input_array[...] = pattern
        modes = self._forward()
        modes *= self._modes
        np.conj(modes.sum(axis=0), out=self._backward.input_array)
        return np.asarray(self._backward()[self._inner])
