"""The poses that a search starts from, in ever wider rounds. Everything here is collective."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.linalg import inv

from parareg.io.geometry import nearest_orthogonal
from parareg.linear import motions
from parareg.linear.fits import Fits
from parareg.linear.shifts import best_shifts
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array, Comm


class Starts:
    """Every round holds mirror images too, so that a reflection is noticed."""

    def __init__(self, fits: Fits, comm: Comm, *, scaling: bool) -> None:
        self._fits, self._comm, self._scaling = fits, comm, scaling
        moments = [fits.tiles(side, 1).image.moments() for side in (0, 1)]
        self._centres, self._spreads = zip(*moments, strict=True)
        self._ratio = np.sqrt(self._spreads[1].trace() / self._spreads[0].trace())
        self.same_size = bool(abs(np.log(self._ratio)) < tuning.SAME_SIZE)

    def given(self) -> Array:
        """What the headers say; and the same, shifted so that the centres meet."""
        ndim = self._fits.ndim
        return np.array([np.eye(ndim + 1), motions.carrying(np.eye(ndim), *self._centres)])

    def rounds(self) -> Iterator[Array]:
        """Turns about the centres, then a part anywhere in the whole; in 3D, a few turns first."""
        ndim = self._fits.ndim
        turns = motions.even_turns(ndim, tuning.ALL_TURNS[ndim])
        few = every = motions.with_reflections(turns)
        if ndim == 3:
            few = _swaps(*(nearest_orthogonal(each.matrix[:-1, :-1]) for each in self._fits.images))
            yield self._centred(few)
            principal = _swaps(*(np.linalg.eigh(spread)[1] for spread in self._spreads))
            every = np.concatenate([principal, every])
        yield self._centred(every)
        scales = tuning.SCALES if self._scaling else (1.0,)
        yield np.concatenate([self._anywhere(few, scale) for scale in scales])
        if ndim == 3:
            yield self._anywhere(turns, 1.0)

    def _centred(self, turns: Array) -> Array:
        """At the size that the headers give, and at that which makes the foregrounds equal."""
        if self._scaling and not self.same_size:
            ratio = np.clip(self._ratio, 1 / tuning.WRONG_UNITS, tuning.WRONG_UNITS)
            turns = np.concatenate([turns, ratio * turns])
        return motions.carrying(turns, *self._centres)

    def _anywhere(self, turns: Array, scale: float) -> Array:
        fixed, moving = self._fits.images

        def shifted(own: Array) -> Array:
            if moving.volume < scale**fixed.ndim * fixed.volume:
                return inv(best_shifts(moving, fixed, own.mT, 1 / scale))
            return best_shifts(fixed, moving, own, scale)

        return np.concatenate(shared(self._comm, shifted, turns))


def shared(comm: Comm, task: Callable[[Array], Array], items: Array) -> Array:
    """`task` of a stack whose items do not affect each other, dealt to the ranks."""
    shares = comm.allgather(task(items[comm.rank :: comm.size]))
    results = np.empty((len(items), *shares[0].shape[1:]))
    for rank, share in enumerate(shares):
        results[rank :: comm.size] = share
    return results


def _swaps(source: Array, target: Array) -> Array:
    """Every way to lay one set of axes along another."""
    return np.asarray(target @ motions.axis_swaps(len(source)) @ source.T)
