"""The search for the initial transform: a race from coarse to fine. All is collective.

The headers' transform runs first. Then each round sweeps more rotations and scales for their best
shifts. The most promising are fitted on ever finer levels, and drop out when they fall far behind.
A candidate's merit is its evidence on all levels so far, less what it pays to the prior. The
search ends when the leader is beyond chance, and no rival from elsewhere has kept up with it.
"""

from dataclasses import dataclass

import numpy as np

from parareg.linear import prior
from parareg.linear.fit import fitted
from parareg.linear.motions import reflects
from parareg.linear.similarity import Similarity
from parareg.linear.starts import shared, starts_of
from parareg.settings.tuning import linear as tuning
from parareg.spectral.ranks import Array, Comm


@dataclass(frozen=True, eq=False)
class Candidate:
    """A transform of the part's points, with its evidence z on each level that it has reached."""

    affine: Array
    evidence: Array
    discount: float  # the prior's factor

    @property
    def reflects(self) -> bool:
        """Whether it takes the mirror image."""
        return bool(reflects(self.affine))

    def merit(self, level: int | None = None) -> float:
        """Up to a level, or on all. The levels are about independent, so their z² add up."""
        own = self.evidence[: None if level is None else level + 1]
        return float(np.linalg.norm(np.maximum(own, 0)) * self.discount) + 1e-9


@dataclass(frozen=True)
class Found:
    """What a search ends with. Its transforms take fixed points to moving ones."""

    affine: Array
    significance: float  # its merit over the most that unrelated images reach
    lead: float  # over the best rival from elsewhere, if there is one
    rival: Array | None
    seems_mirrored: bool  # a reflection has more merit, but was not allowed
    rounds: int


class Search:
    """The ranks share the candidates. No fit depends on another, nor therefore on the ranks."""

    def __init__(self, similarity: Similarity, model: str, comm: Comm) -> None:
        self._similarity, self._model, self._comm = similarity, model, comm
        self._last = similarity.levels - 1
        self._finished: list[Candidate] = []  # the best first

    def run(self, *, mirror: bool) -> Found:
        """The transform with the most merit, which is a reflection only with `mirror`."""
        similarity, rounds = self._similarity, 0
        self._race({0: np.eye(similarity.ndim + 1)[None]})
        given = self._finished[0]
        # No correlation exceeds 1, so beyond this a rotated rival could not make up for its cost.
        is_unbeatable = self._correlation(given) > np.exp(-tuning.ROTATION_COST)
        for sweeps in () if is_unbeatable else tuning.ROUNDS[similarity.ndim]:
            self._race({sweep.level: self._promising(sweep) for sweep in sweeps})
            rounds, is_alone = rounds + 1, self._lead(self._finished)[0] * tuning.BEHIND > 1
            if is_alone and self._significance(self._finished[0]) > 1:
                break
        allowed = [each for each in self._finished if mirror or not each.reflects] or [given]
        leader, (lead, rival) = self._finished[0], self._lead(allowed)
        return Found(
            similarity.directed(allowed[0].affine),
            self._significance(allowed[0]),
            lead,
            similarity.directed(rival.affine) if rival else None,
            leader.reflects and not mirror and self._significance(leader) > 1,
            rounds,
        )

    def _promising(self, sweep: tuning.Sweep) -> Array:
        """The few starts of a sweep that are worth a fit."""
        scaling = self._model != "rigid"
        affines, sums = starts_of(sweep, self._similarity, self._comm, scaling=scaling)
        merits, most = sums * self._discounts(affines), 2 * _followed(sweep.level)
        # A symmetric organ's rotations must not crowd out its mirror images, nor they the former.
        kinds = (np.flatnonzero(reflects(affines) == kind) for kind in (False, True))
        chosen = (k[self._distinct(affines[k], merits[k], sweep.level, most)] for k in kinds)
        return np.asarray(affines[np.concatenate([*chosen])])

    def _race(self, starts: dict[int, Array]) -> None:
        """Each level's own starts join there, since coarser levels could not see their merit."""
        running: list[Candidate] = []
        for level in range(min(starts), self._last + 1):
            affines = self._new([each.affine for each in running] + [*starts.get(level, ())], level)
            found = self._fitted(affines, level) if len(affines) else []
            ranked = self._ranked(found + self._finished, level)
            least = tuning.BEHIND * ranked[0].merit(level)
            running = [each for each in ranked if each in found and each.merit() > least]
            kinds = ([each for each in running if each.reflects == kind] for kind in (False, True))
            running = [each for kind in kinds for each in kind[: _followed(level)]]
        self._finished = self._ranked(self._finished + running, self._last)

    def _ranked(self, found: list[Candidate], level: int) -> list[Candidate]:
        """By their merit up to a level, less those that a coarse fit would take to a better one."""
        affines, merits = np.array([c.affine for c in found]), [c.merit(level) for c in found]
        return [found[i] for i in self._distinct(affines, np.array(merits), 1, len(found))]

    def _fitted(self, affines: Array, level: int) -> list[Candidate]:
        similarity, size = self._similarity, affines[0].size
        model = "similar" if self._model == "affine" and not level else self._model

        def fit(own: Array) -> Array:
            own = fitted(similarity, own, level, model)
            evidence = [similarity.agreement(own, each).evidence for each in range(level + 1)]
            return np.column_stack([own.reshape(-1, size), *evidence])

        rows = shared(self._comm, fit, affines)
        found = rows[:, :size].reshape(affines.shape)
        discounts = self._discounts(found, np.linalg.norm(rows[:, size:], axis=1))
        return list(map(Candidate, found, rows[:, size:], discounts))

    def _significance(self, candidate: Candidate) -> float:
        """Small or plain images have little evidence to give, so a close agreement serves too."""
        by_merit = candidate.merit() / tuning.CHANCE[self._similarity.ndim]
        return max(by_merit, self._correlation(candidate) / tuning.CHANCE_CORRELATION)

    def _correlation(self, candidate: Candidate) -> float:
        """On the last level but one, where noise matters less."""
        found = self._similarity.agreement(candidate.affine[None], self._last - 1)
        return float(found.correlation[0])

    def _rivals(self, ranked: list[Candidate]) -> list[Candidate]:
        """Those of the first one's handedness that no deformation would bring to it."""
        first, apart = ranked[0], self._similarity.apart
        far = (each for each in ranked if apart(each.affine, first.affine) > tuning.ELSEWHERE)
        return [each for each in far if each.reflects == first.reflects]

    def _lead(self, ranked: list[Candidate]) -> tuple[float, Candidate | None]:
        """The first one's merit over that of its best rival, and that rival."""
        rivals = self._rivals(ranked)
        return (ranked[0].merit() / rivals[0].merit(), rivals[0]) if rivals else (np.inf, None)

    def _discounts(self, affines: Array, evidence: Array | float = np.inf) -> Array:
        centre = self._similarity.centre
        shifts = np.linalg.norm(
            affines[:, :-1, :-1] @ centre + affines[:, :-1, -1] - centre, axis=1
        )
        return np.asarray(np.exp(-prior.cost(affines, shifts / self._similarity.radius, evidence)))

    def _new(self, starts: list[Array], level: int) -> Array:
        """Those that lie off the peaks on which candidates have finished."""
        affines, similarity = (
            np.reshape(starts, (-1, *self._similarity.frame.shape)),
            self._similarity,
        )
        for each in self._finished:
            affines = affines[similarity.apart(affines, each.affine) > similarity.step(level)]
        return affines

    def _distinct(self, affines: Array, merits: Array, level: int, most: int) -> list[int]:
        """The indices of the best, less each that lies near a better one."""
        kept: list[int] = []
        left = np.ones(len(affines), bool)
        while left.any() and len(kept) < most:
            kept.append(int(np.where(left, merits, -np.inf).argmax()))
            left &= self._similarity.apart(affines, affines[kept[-1]]) > self._similarity.step(
                level
            )
        return kept


def _followed(level: int) -> int:
    """How many candidates of each handedness go on from a level."""
    return max(tuning.FITTED >> level, 2)
