"""The schedule of the staged flow: which stage comes next, for how long, and how stiff it is.

The schedule sees only the statistics of finished stages, and nothing here communicates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from parareg.prepare.pyramid import PyramidLevel
from parareg.settings.metrics import METRICS
from parareg.settings.options import Settings
from parareg.settings.tuning import stages as tuning
from parareg.solve.stage import Stage


@dataclass(frozen=True)
class StageStatistics:
    """What one stage achieved, as the summary lists it.

    A mismatch is the distance divided by the volume in which the fixed image has texture. Under
    local correlation it is therefore the mean of 1 − LNCC there.
    """

    level: int  # from 1, the coarsest
    stiffness: float
    mismatch_before: float
    mismatch_after: float
    regularization: float
    # Only the main pair's part of the mismatch may raise the stiffness: other metrics have other
    # scales, and what several pairs agree on is not noise.
    main_before: float = 0.0
    main_after: float = 0.0


@dataclass(frozen=True)
class Schedule:
    """The rules for some pyramid levels, which run from coarse to fine."""

    levels: Sequence[PyramidLevel]
    settings: Settings

    def coarseness(self, level: int) -> float:
        """How many times as long a level's cells are as those for which βv is meant."""
        meant = min(self.levels[-1].cells, tuning.REFERENCE_CELLS[self._ndim])
        return max(1, meant / self.levels[level].cells)

    def level_of(self, stage: Stage) -> PyramidLevel:
        """A stage's level. A very stiff velocity reaches far, so it gets the whole domain."""
        level = self.levels[stage.level]
        if stage.stiffness * stage.beta_v / self.settings.plain_beta_v > tuning.STIFFEST_IN_REGION:
            return PyramidLevel.whole(level.shape, level.cells)
        return level

    def iteration_limit(self, stage: Stage) -> int:
        """A stage's share of its level's iterations. It is 0 or less when those are spent."""
        most, each = self.settings.max_iterations, tuning.STAGE_ITERATIONS
        if stage.level and not self._is_cheap(stage.level):
            # On a small image, every level but the first is nearly the finest.
            last = len(self.levels) - 1
            finest = stage.level == last or self._is_coarse(last)
            share = tuning.FINEST_SHARE if finest else tuning.COSTLY_SHARE[self._ndim]
            if stage.divergence_bounds:
                share = tuning.BOUNDED_SHARE
            most = max(min(most, each), round(share * most))
        return min(each, most - each * stage.round)

    def has_run_away(self, time_steps: int) -> bool:
        """Whether a velocity that needs so many time steps is too large to be one stage."""
        settings = self.settings
        return not settings.time_steps and time_steps * settings.cfl > tuning.RUNAWAY_RATE

    def next_stage(self, stage: Stage, finished: Sequence[StageStatistics]) -> Stage | None:
        """The stage after this one, whose statistics are the last of `finished`; or None.

        A level gets another stage while the last one lowered the mismatch enough. Then the solve
        starts again if it was far too soft, or else goes on to the next level if that is worth it.
        """
        own = [each for each in finished if each.level == stage.level + 1]
        again = replace(stage, round=stage.round + 1)
        last = own[-2].mismatch_after if len(own) > 1 else own[0].mismatch_before
        improving = own[-1].mismatch_after < (1 - tuning.ANOTHER_STAGE) * last
        owed = len(self.levels) == 1 or (stage.divergence_bounds and not stage.round)
        wanted = self._stiffness(stage, own)
        cheap = self.levels[stage.level].cells < tuning.RESTART_CELLS[self._ndim]
        restart = (
            cheap and len(self.levels) > 1 and wanted >= tuning.WORTH_RESTARTING * stage.stiffness
        )
        settled = restart and wanted >= tuning.MOST_STIFFNESS[self._ndim]
        if self.iteration_limit(again) > 0 and (improving or owed) and not settled:
            return again
        if restart:
            return replace(stage, level=0, round=0, stiffness=wanted)
        if stage.level + 1 == len(self.levels) or not self._worth_refining(stage, own):
            return None
        # βv itself never rises, or a stage would spend itself on undoing the earlier ones.
        ratio = self.coarseness(stage.level) / self.coarseness(stage.level + 1)
        softening = self.settings.constants.coarsening_factor(self.settings.regularizer, ratio)
        most = _rounded(stage.stiffness * softening)
        return replace(stage, level=stage.level + 1, round=0, stiffness=min(wanted, most))

    @property
    def _ndim(self) -> int:
        return len(self.levels[0].shape)

    def _worth_refining(self, stage: Stage, own: Sequence[StageStatistics]) -> bool:
        settings, coarse = self.settings, self._is_coarse(stage.level)
        if coarse or settings.resolution or settings.levels or settings.constants.as_given:
            return True
        if not METRICS[settings.metric].is_normalised:
            return True
        before, after = own[0].mismatch_before, own[-1].mismatch_after
        return before - after > max(tuning.WORTH_REFINING, tuning.WORTH_REFINING_SHARE * before)

    def _is_coarse(self, level: int) -> bool:
        return self.levels[level].cells < tuning.NEAR_REFERENCE * tuning.REFERENCE_CELLS[self._ndim]

    def _is_cheap(self, level: int) -> bool:
        return self.coarseness(level) > 1 / tuning.CHEAP[self._ndim]

    def _stiffness(self, stage: Stage, own: Sequence[StageStatistics]) -> float:
        """The factor on the weights that the statistics of a level's stages ask for.

        It grows with the mismatch that is left, and with the ratio of that mismatch to the
        regulariser's value, which is high where deforming the image gained little.
        """
        ndim, last = self._ndim, own[-1]
        reliable = [each.cells > tuning.RELIABLE_CELLS for each in self.levels[: stage.level + 1]]
        if not self.settings.adapts or not (reliable[-1] or ndim == 3):
            return stage.stiffness
        found, left = (max(each, 0) for each in (own[0].main_before, last.main_after))
        mismatch = found ** tuning.FOUND_SHARE[ndim] * left ** (1 - tuning.FOUND_SHARE[ndim])
        wanted = max(1, mismatch / tuning.PLAIN_MISMATCH[ndim]) ** tuning.MISMATCH_POWER[ndim]
        by_ratio, is_first = 1.0, reliable[-1] and sum(reliable) == 1
        if is_first and stage.stiffness == 1 and last.regularization > 0:
            by_ratio = max(1, left / last.regularization / tuning.PLAIN_RATIO[ndim]) ** 4
            by_ratio = min(by_ratio, tuning.MOST_FOR_RATIO)
        wanted = min(wanted * by_ratio, tuning.MOST_STIFFNESS[ndim])
        return _rounded(max(wanted, by_ratio, stage.stiffness))


def _rounded(stiffness: float) -> float:
    """Two digits hide the round-off by which different numbers of ranks differ."""
    return float(f"{stiffness:.2g}")
