"""The transforms from which a search starts. Everything here is collective."""

from collections.abc import Callable

import numpy as np

from parareg.linear import motions
from parareg.linear.shifts import Shifts
from parareg.linear.similarity import Similarity
from parareg.settings.tuning import linear as tuning
from parareg.settings.tuning.linear import Sweep
from parareg.spectral.ranks import Array, Comm


def starts_of(
    sweep: Sweep, similarity: Similarity, comm: Comm, *, scaling: bool
) -> tuple[Array, Array]:
    """The best shifts for each of a sweep's rotations and scales, and the agreement of each."""
    step = similarity.step(sweep.level)
    rotations, size = _rotations(sweep, similarity, step), similarity.ndim + 1
    scales = _scales(sweep, similarity, step) if scaling else [1.0]
    # The headers' own rotation is so likely that its lesser peaks are worth a fit too.
    peaks = tuning.FITTED // 2 if len(rotations) == 1 else 1

    def at(scale: float) -> Array:
        shifts = Shifts(similarity, sweep.level, scale)
        return shared(comm, lambda own: shifts.best(own, peaks), rotations)

    rows = np.concatenate([at(scale) for scale in scales])
    return rows[..., :-1].reshape(-1, size, size), rows[..., -1].ravel()


def shared(comm: Comm, task: Callable[[Array], Array], items: Array) -> Array:
    """`task` of a stack whose items do not affect each other, dealt to the ranks."""
    if len(items) == 1:
        return task(items)
    own = items[comm.rank :: comm.size]
    shares = comm.allgather(task(own) if len(own) else None)[: len(items)]
    results = np.empty((len(items), *shares[0].shape[1:]))
    for rank, share in enumerate(shares):
        results[rank :: comm.size] = share
    return results


def _scales(sweep: Sweep, similarity: Similarity, step: float) -> list[float]:
    """The widest sweeps go on to the ratio of the images' sizes, to reveal a wrong voxel size."""
    largest = sweep.scale
    if largest >= tuning.WRONG_UNITS / 2:
        ratio = (similarity.whole.volume / similarity.part.volume) ** (1 / similarity.ndim)
        largest = np.clip(ratio, largest, tuning.WRONG_UNITS)
    below, above = (int(np.log(each) / step + 0.5) for each in (sweep.scale, largest))
    return [float(np.exp(step * i)) for i in range(-below, above + 1)]


def _rotations(sweep: Sweep, similarity: Similarity, step: float) -> Array:
    if sweep.degrees is None:
        images = similarity.part, similarity.whole
        source, target = (motions.polar(image.matrix)[0] for image in images)
        return np.asarray(target @ motions.axis_swaps(similarity.ndim) @ source.T)
    if sweep.degrees < 180:
        return motions.rotations_within(similarity.ndim, np.radians(sweep.degrees), step)
    return motions.all_rotations(similarity.ndim, step * (similarity.ndim - 1))
