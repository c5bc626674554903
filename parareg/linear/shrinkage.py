"""An affine fit that is to start a deformation must be a better start than the headers' transform.

Where one organ moves within still surroundings, as a heart or a liver does, the fit follows the
organ and drags all else along. The deformation would then have to undo that. So both starts are
tried with a coarse deformation, and a fit that does worse is drawn back. Collective.
"""

import numpy as np

from parareg.linear import prior
from parareg.linear.matching import evidence_after_matching
from parareg.linear.similarity import Similarity
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array, Comm


def shrunk(similarity: Similarity, linear: Array, comm: Comm, *, on_one_grid: bool) -> Array:
    """The transform, or the share of it that its chance of being the better start is.

    Images `on_one_grid` are probably frames of one scan. Other headers may mean nothing.
    """
    fit, unit, last = similarity.directed(linear), np.eye(len(linear)), similarity.levels - 1
    starts = np.array([unit, fit])
    # The trial cannot tell starts apart within its cells, and no deformation closes a wide gap.
    if not similarity.step(last - 1) < similarity.apart(starts, fit)[0] < tuning.ELSEWHERE:
        return linear
    plain = similarity.agreement(starts, last)
    if plain.correlation[1] > tuning.CHANCE_CORRELATION:  # Little is left for a deformation.
        return linear
    tried = np.maximum(plain.evidence, evidence_after_matching(similarity, starts, comm))
    # What unrelated images reach too decides nothing. The prior then has the last word.
    chance = tuning.CHANCE[similarity.ndim]
    evidence = (tried**4 + chance**4) ** (1 / 4)  # a smooth maximum
    lead = -np.diff(np.log(evidence) - prior.cost(starts, np.zeros(2), evidence))[0]
    # A tie keeps half of the fit. As far as it may be chance, the grids break the tie.
    tie = (1 + (-1 if on_one_grid else 1) * (chance / evidence[1]) ** 2) / 2
    share = np.clip(tie - lead / np.log(tuning.CLOSE), 0, 1)
    return linear if share == 1 else similarity.directed(unit + share * (fit - unit))
