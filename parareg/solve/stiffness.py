"""The stiffness factor: how much noise the images hold for the deformation that they show.

The most probable map weights its regulariser by the variance of the noise over that of the true
deformation. A solve gives one estimate of that ratio in the detail that it has matched, and one in
finer detail that it never saw. Both have the form noise² / signal: the noise counts twice, since
it both misleads a solve and hides the signal. Variances add, so the factor is 1 plus a term for
each. Nothing here communicates.
"""

from typing import NamedTuple

from parareg.settings.tuning import stages as tuning

_ROUND_OFF = 1e-6  # of a regulariser's value


class Validation(NamedTuple):
    """The correlation of the finer edges' orientations, without and with the deformation."""

    before: float
    after: float


def caution_after(found: Validation, freedom: float = 1) -> float:
    """The factor that unseen detail asks for. The signal is the agreement that was gained there.

    A velocity that has only a share of its `freedom` can follow only that share of the noise.
    """
    signal = max(found.after - found.before, 0) + tuning.LEAST_GAIN
    return rounded(1 + (tuning.CAUTION * freedom * (1 - found.after) ** 2 / signal) ** 3)


def stiffness_for(mismatch: float, regularization: float, ndim: int, caution: float = 1) -> float:
    """The whole factor. The matched detail's signal is the regulariser, as in empirical Bayes.

    That term levels off, because windows that are wholly unlike hardly pull.
    """
    ratio = max(mismatch, 0) ** 2 / (regularization + _ROUND_OFF) / tuning.NOISY_RATIO[ndim]
    return rounded(caution + tuning.MOST_FOR_MISMATCH * ratio**2 / (1 + ratio**2))


def rounded(stiffness: float) -> float:
    """Two digits hide the round-off by which different numbers of ranks differ."""
    return float(f"{stiffness:.2g}")
