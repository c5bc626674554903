"""The schedule of the staged flow: which stage comes next, for how long, and how stiff it is.

The schedule sees only the statistics of finished stages, and nothing here communicates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from parareg.prepare.pyramid import PyramidLevel
from parareg.settings.metrics import METRICS
from parareg.settings.options import Settings
from parareg.settings.tuning import stages as tuning
from parareg.solve.stage import Stage
from parareg.solve.stiffness import Validation, caution_after, rounded, stiffness_for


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
    starts_at_rest: bool = True

    def coarseness(self, level: int) -> float:
        """How many times as long a level's cells are as those for which βv is meant."""
        return coarseness_of(self.levels[level].cells, self.levels[-1].cells, self._ndim)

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
            # Bounds need a second stage, with the first one's multipliers.
            share = tuning.COSTLY_SHARE * (2 if stage.divergence_bounds else 1)
            most = max(min(most, each), round(share * most))
        return min(each, most - each * stage.round)

    def first(self, stage: Stage) -> Stage:
        """The trial is made with the usual weights, so that those of a user remain a factor."""
        usual = self.settings.usual_beta_v / stage.beta_v
        return stage if self._trial is None else replace(stage, stiffness=usual)

    def next_stage(
        self, stage: Stage, finished: Sequence[StageStatistics], validate: Callable[[], Validation]
    ) -> Stage | None:
        """The stage after this one, whose statistics are the last of `finished`; or None.

        A level gets another stage while the last one lowered the mismatch enough. The coarse
        levels are a trial, which `validate` judges. If they were far too soft, they are solved
        again. If they do harm even then, they are dropped.
        """
        own = [each for each in finished if each.level == stage.level + 1]
        again = replace(stage, round=stage.round + 1)
        last = own[-2].mismatch_after if len(own) > 1 else own[0].mismatch_before
        improving = own[-1].mismatch_after < (1 - tuning.WORTH_GOING_ON) * last
        owed = len(self.levels) == 1 or (stage.divergence_bounds and not stage.round)
        if self.iteration_limit(again) > 0 and (improving or owed):
            return again
        if stage.level == self._trial:
            if stage.caution is None:
                freedom = 1 / self._ndim if self.settings.phase_axis else 1
                fit = own[-1].main_after, own[-1].regularization
                stage = replace(stage, caution=caution_after(validate(), *fit, self._ndim, freedom))
                wanted = self._wanted(stage, own[-1])
                if wanted > tuning.WORTH_RESTARTING or stage.stiffness != 1:
                    return replace(stage, level=0, round=0, stiffness=wanted)
            elif stage.caution > tuning.WORTH_RESTARTING:
                before, after = validate()
                stage = replace(stage, is_interior=before - after > 2 * tuning.LEAST_GAIN)
        if stage.level + 1 == len(self.levels) or not self._worth_refining(stage, own):
            return None
        return replace(
            stage, level=stage.level + 1, round=0, stiffness=self._next_stiffness(stage, own[-1])
        )

    @property
    def _trial(self) -> int | None:
        """The trial's last level, if the images decide the weights and have detail to spare."""
        most = min(
            tuning.TRIAL_CELLS[self._ndim], self.levels[-1].cells / tuning.HELD_OUT[self._ndim]
        )
        coarse = [index for index, level in enumerate(self.levels) if level.cells <= most]
        return coarse[-1] if coarse and self.settings.adapts and self.starts_at_rest else None

    @property
    def _ndim(self) -> int:
        return len(self.levels[0].shape)

    def _worth_refining(self, stage: Stage, own: Sequence[StageStatistics]) -> bool:
        settings = self.settings
        is_coarse = self.levels[stage.level].cells < tuning.FINE_CELLS[self._ndim]
        if is_coarse or settings.resolution or settings.levels or settings.constants.as_given:
            return True
        if not METRICS[settings.metric].is_normalised:
            return True
        return earns_a_finer_level(own[0].mismatch_before, own[-1].mismatch_after)

    def _is_cheap(self, level: int) -> bool:
        return self.coarseness(level) > 1 / tuning.CHEAP[self._ndim]

    def _wanted(self, stage: Stage, last: StageStatistics) -> float:
        return stiffness_for(last.main_after, last.regularization, self._ndim, stage.caution or 1)

    def _next_stiffness(self, stage: Stage, last: StageStatistics) -> float:
        if not self.settings.adapts or stage.level < (self._trial or 0):
            return stage.stiffness
        # βv itself never rises, or a stage would spend itself on undoing the earlier ones.
        ratio = self.coarseness(stage.level) / self.coarseness(stage.level + 1)
        softening = self.settings.constants.coarsening_factor(self.settings.regularizer, ratio)
        wanted = max(self._wanted(stage, last), stage.stiffness)
        return min(wanted, rounded(stage.stiffness * softening))


def coarseness_of(cells: float, finest: float, ndim: int) -> float:
    """`Schedule.coarseness`, for a level and a finest one of so many cells."""
    return max(1, min(finest, tuning.REFERENCE_CELLS[ndim]) / cells)


def earns_a_finer_level(before: float, after: float) -> bool:
    """Whether a fine level has removed enough of its mismatch."""
    return before - after > max(tuning.WORTH_REFINING, tuning.WORTH_GOING_ON * before)
