"""The search for a start: rounds of poses, until one stands out. Everything here is collective."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from parareg.linear.fits import Fits
from parareg.linear.motions import reflects
from parareg.linear.starts import Starts, shared
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array, Comm

LAST_LEVEL = len(tuning.SURVIVORS)  # on which poses are compared in the end


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted pose from fixed to moving points, and its score from 0 to 1."""

    pose: Array
    score: float

    @property
    def reflects(self) -> bool:
        """Whether it takes the mirror image."""
        return bool(reflects(self.pose))

    def beats(self, other: "Candidate", lead: float = tuning.CLEAR_LEAD) -> bool:
        """Whether its odds of score to shortfall are `lead` times the other's."""
        own, others = (min(each.score, tuning.PERFECT) for each in (self, other))
        return own * (1 - others) > lead * others * (1 - own)


@dataclass(frozen=True)
class Found:
    """What a search ends with."""

    best: Candidate
    is_sure: bool  # it stood out from its rivals
    second: Candidate | None  # about as good, where the headers do not vouch for the best
    mirrored: Candidate | None  # clearly better, but reflecting was not allowed
    rounds: int  # of starts that it took


class Search:
    """The ranks share the poses, and no pose's fit depends on the others, nor so on the ranks."""

    def __init__(self, fits: Fits, model: str, comm: Comm) -> None:
        self._fits, self._model, self._comm = fits, model, comm

    def run(self, *, mirror: bool) -> Found:
        """The pose that the headers give, fitted, unless another is clearly better."""
        starts = Starts(self._fits, self._comm, scaling=self._model != "rigid")
        given = self._funnel(starts.given(), [])[0]
        known, rounds, sure = [given], 0, given.score >= tuning.BEYOND_DOUBT
        wider = starts.rounds()
        while not sure and (poses := next(wider, None)) is not None:
            known = self._distinct(known + self._funnel(poses, known), tuning.SAME_POSE)
            rounds += 1
            leader = _mirrored(known, proper := _proper(known, given)) or proper
            expected = starts.same_size and self._near(leader, given)
            lead = tuning.STANDS_OUT if expected else tuning.STANDS_OUT_UNEXPECTED
            rivals = self._rivals(leader, known)
            sure = bool(rivals) and leader.beats(rivals[0], lead)
            sure &= expected or leader.score > tuning.LEAST_UNEXPECTED or rounds > 1
        best = _proper(known, given)
        mirrored = _mirrored(known, best)
        if mirror and mirrored:
            best, mirrored = mirrored, None
        close = [each for each in self._rivals(best, known) if not best.beats(each)]
        vouched = self._near(best, given)
        return Found(best, sure, close[0] if close and not vouched else None, mirrored, rounds)

    def _funnel(self, poses: Array, known: list[Candidate]) -> list[Candidate]:
        """Fit on ever finer levels, with ever fewer poses. The best come first."""
        many = len(poses) > tuning.MANY_STARTS
        for level, counts in enumerate(tuning.SURVIVORS):
            found = self._fitted(poses, level)
            new = np.ones(len(found), bool)
            for each in known:
                new &= (
                    self._fits.apart(np.array([c.pose for c in found]), each.pose)
                    > tuning.SAME_POSE
                )
            found = list(compress(found, new))
            most = counts[many]
            if len(known) == 1 and self._far_ahead(known[0], found, level):
                # They can only serve as rivals, so they must lie elsewhere.
                poses = np.reshape([c.pose for c in found], (-1, *poses.shape[1:]))
                found = list(compress(found, self._fits.apart(poses, known[0].pose) > tuning.FAR))
                most //= 2
            # A symmetric organ's mirror images must not crowd its own poses out.
            hands = ([c for c in found if c.reflects == hand] for hand in (False, True))
            gap = tuning.ELSEWHERE if level and known else tuning.SAME_POSE
            poses = np.array([c.pose for h in hands for c in self._distinct(h, gap, most)])
            if not len(poses):
                return []
        return self._distinct(self._fitted(poses, LAST_LEVEL), tuning.SAME_POSE)

    def _far_ahead(self, given: Candidate, found: list[Candidate], level: int) -> bool:
        """Whether the headers' pose leaves all of these behind, on the level of their scores."""
        here = Candidate(given.pose, float(self._fits.scores(given.pose[None], level)[0]))
        return all(here.beats(each, tuning.FAR_BEHIND) for each in found)

    def _fitted(self, poses: Array, level: int) -> list[Candidate]:
        model = "similar" if self._model == "affine" and not level else self._model

        def fit(own: Array) -> Array:
            fitted = self._fits.fitted(own, level, model, tuning.SEARCH_STEPS[level])
            scores = self._fits.scores(fitted, level)
            return np.column_stack([fitted.reshape(-1, poses[0].size), scores])

        rows = shared(self._comm, fit, poses)
        return [Candidate(row[:-1].reshape(poses[0].shape), float(row[-1])) for row in rows]

    def _distinct(self, found: list[Candidate], gap: float, most: int = 100) -> list[Candidate]:
        """The best first, less each that lies within `gap` of a better one."""
        ranked = sorted(found, key=lambda each: -each.score)
        poses, left = np.array([each.pose for each in ranked]), np.ones(len(ranked), bool)
        kept: list[Candidate] = []
        while left.any() and len(kept) < most:
            kept.append(ranked[left.argmax()])
            left &= self._fits.apart(poses, kept[-1].pose) > gap
        return kept

    def _rivals(self, best: Candidate, known: list[Candidate]) -> list[Candidate]:
        """The poses that truly differ. Wrong ones score much alike, so one far ahead is right."""
        return [e for e in known if e.reflects == best.reflects and not self._near(e, best)]

    def _near(self, first: Candidate, second: Candidate) -> bool:
        return bool(self._fits.apart(first.pose, second.pose) < tuning.ELSEWHERE)


def _proper(known: list[Candidate], given: Candidate) -> Candidate:
    return next((each for each in known if not each.reflects and each.beats(given)), given)


def _mirrored(known: list[Candidate], best: Candidate) -> Candidate | None:
    return next((e for e in known if e.reflects and e.beats(best, tuning.MIRROR_LEAD)), None)
