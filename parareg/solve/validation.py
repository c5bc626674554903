"""Cross-validation of a deformation on detail that is too fine for its solve to have seen.

A soft map can match any two images on its own level. Only a map that follows the anatomy also
brings the finer edges together. Everything here is collective.
"""

import numpy as np
from numpy.linalg import inv

from parareg.analysis.chain import Chain, chained
from parareg.analysis.points import transform
from parareg.linear.aligned import Aligned
from parareg.linear.downsampled import DownsampledPair
from parareg.linear.features import Features
from parareg.linear.motions import scale_of
from parareg.prepare.domain import Domain
from parareg.settings.tuning import stages as tuning
from parareg.solve.composition import Composition
from parareg.solve.stiffness import Validation
from parareg.spectral.ranks import Array


def validated(
    aligned: Aligned, domain: Domain, composition: Composition, cells: float
) -> Validation:
    """For a solve on so many cells along the foreground: the mean over its pairs and sides."""
    pairs = [aligned.downsampled, *map(DownsampledPair.of, aligned.prepared.pairs[1:])]
    grid, linear = composition.grid, aligned.linear
    box, chain = domain.geometry(grid.shape).matrix, composition.chains[0]
    cell, found = domain.length / cells / tuning.HELD_OUT[grid.ndim], []
    if composition.is_symmetric:
        chain, back = (chained(composition.flows(), grid, inverse=way) for way in (False, True))
        half = float(scale_of(linear)) ** 0.5
        swapped = (DownsampledPair(moving, fixed) for fixed, moving, _ in pairs)
        found = [_correlations(p, cell * half, inv(linear), linear @ box, back) for p in swapped]
        cell /= half
    found += [_correlations(pair, cell, linear, box, chain) for pair in pairs]
    weights = np.resize([pair.weight for pair in pairs], len(found))
    return Validation(*grid.comm.bcast(np.average(found, axis=0, weights=weights).tolist()))


def _correlations(
    pair: DownsampledPair, cell: float, linear: Array, box: Array, chain: Chain
) -> list[float]:
    own, comm = Features(pair.fixed.coarsened(cell)), chain.grid.comm
    moving, points = pair.moving.coarsened(cell * float(scale_of(linear))), own.image.points()
    share = np.array_split(points.reshape(len(points), -1), comm.size, axis=1)[comm.rank]
    moved = np.concatenate(comm.allgather(chain(transform(inv(box), share))), axis=1)
    both = points, transform(box, moved).reshape(points.shape)
    return [own.agreement_with(own.of_warped(moving, transform(linear, each)))[0] for each in both]
