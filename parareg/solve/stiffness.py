"""The stiffness factor: how much noise the images hold for the deformation that they show.

The most probable map weights its regulariser by the variance of the noise over that of the true
deformation. As in empirical Bayes, a solve's mismatch measures the first and its regulariser the
second. Finer detail, which it never saw, measures both again. Variances add, so the factor is 1
plus a term for each kind of noise. Nothing here communicates.
"""

from typing import NamedTuple

from parareg.settings.tuning import stages as tuning

_ROUND_OFF = 1e-6  # of a regulariser's value


class Validation(NamedTuple):
    """The correlation of the finer edges' orientations, without and with the deformation."""

    before: float
    after: float


def caution_after(
    found: Validation, mismatch: float, regularization: float, ndim: int, freedom: float = 1
) -> float:
    """The factor that a trial with the usual weights asks for.

    In unseen detail, the signal is the agreement that was gained, and the noise is what is left.
    That counts twice, since it both misleads a solve and hides the signal. A velocity that has only
    a share of its `freedom` can follow only that share of it. Faint noise leaves that detail
    aligned, and little mismatch, but shows in a regulariser that is smaller still.
    """
    signal = max(found.after - found.before, 0) + tuning.LEAST_GAIN
    unseen = tuning.CAUTION * freedom * (1 - found.after) ** 2 / signal
    faint = mismatch / (regularization + _ROUND_OFF) / tuning.FAINT_RATIO[ndim]
    return rounded(1 + unseen**3 + found.after**2 * _levelled(faint**8))


def stiffness_for(mismatch: float, regularization: float, ndim: int, caution: float = 1) -> float:
    """The whole factor, with a term for a level's unmatched detail. That too counts twice."""
    unmatched = mismatch**2 / (regularization + _ROUND_OFF) / tuning.NOISY_RATIO[ndim]
    return rounded(caution + _levelled(unmatched**2))


def _levelled(odds: float) -> float:
    """Windows that are wholly unlike hardly pull, so a term from the mismatch levels off."""
    return tuning.MOST_FOR_MISMATCH * odds / (1 + odds)


def rounded(stiffness: float) -> float:
    """Two digits hide the round-off by which different numbers of ranks differ."""
    return float(f"{stiffness:.2g}")
