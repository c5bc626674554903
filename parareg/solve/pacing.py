"""Which stage comes next in a staged flow, and how stiff it is. Nothing here communicates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from parareg.prepare.tiers import Tier
from parareg.settings.options import Settings
from parareg.settings.tuning import stages as tuning
from parareg.solve.schedule import Stage


@dataclass(frozen=True)
class Gain:
    """What one stage did. Its measures are per unit of the fixed image's texture."""

    level: int
    stiffness: float
    mismatch_before: float
    mismatch_after: float
    regularization: float
    # The main pair's part of the mismatch, which alone may raise the weights: other metrics have
    # other scales, and what several pairs agree on is no noise.
    main_before: float = 0.0
    main_after: float = 0.0


@dataclass(frozen=True)
class Pacing:
    """The rules for some levels, from coarse to fine."""

    tiers: Sequence[Tier]
    settings: Settings

    def coarseness(self, level: int) -> float:
        """How many times as long a level's cells are as those for which βv is meant."""
        meant = min(self.tiers[-1].cells, tuning.REFERENCE_CELLS[self._ndim])
        return max(1, meant / self.tiers[level].cells)

    def tier(self, stage: Stage) -> Tier:
        """The boxes of a stage."""
        tier = self.tiers[stage.level]
        stiffness = stage.stiffness * stage.beta_v / self.settings.plain_beta_v
        return tier.widened() if stiffness > tuning.STIFF_FOR_SNUG else tier

    def iteration_limit(self, stage: Stage) -> int:
        """A stage's share of its level's iterations."""
        most, each = self.settings.max_iterations, tuning.STAGE_ITERATIONS
        if stage.level and not self._is_cheap(stage.level):
            # On a small image, every level but the first is nearly the finest.
            finest = stage.level == len(self.tiers) - 1 or self._is_coarse(len(self.tiers) - 1)
            share = tuning.FINEST_SHARE if finest else tuning.COSTLY_SHARE[self._ndim]
            if stage.divergence_bounds:
                share = tuning.BOUNDED_SHARE
            most = max(min(most, each), round(share * most))
        return min(each, most - each * stage.round)

    def has_run_away(self, time_steps: int) -> bool:
        """Whether a stage should end early, as one that takes so many steps is small no longer."""
        settings = self.settings
        return not settings.time_steps and time_steps * settings.cfl > tuning.RUNAWAY_RATE

    def next_stage(self, stage: Stage, gains: Sequence[Gain]) -> Stage | None:
        """The next stage, or None after the last."""
        own = [gain for gain in gains if gain.level == stage.level + 1]
        again = replace(stage, round=stage.round + 1)
        last = own[-2].mismatch_after if len(own) > 1 else own[0].mismatch_before
        gaining = own[-1].mismatch_after < (1 - tuning.ANOTHER_STAGE) * last
        owed = len(self.tiers) == 1 or (stage.divergence_bounds and not stage.round)
        wanted = self._stiffness(stage, own)
        cheap = self.tiers[stage.level].cells < tuning.RESTART_CELLS[self._ndim]
        restart = (
            cheap and len(self.tiers) > 1 and wanted >= tuning.WORTH_RESTARTING * stage.stiffness
        )
        settled = restart and wanted >= tuning.MOST_STIFFENING[self._ndim]
        if self.iteration_limit(again) > 0 and (gaining or owed) and not settled:
            return again
        if restart:
            return replace(stage, level=0, round=0, stiffness=wanted)
        if stage.level + 1 == len(self.tiers) or not self._worth_refining(stage, own):
            return None
        # βv itself never rises, or a stage would spend itself on undoing the earlier ones.
        ratio = self.coarseness(stage.level) / self.coarseness(stage.level + 1)
        softening = self.settings.constants.stiffening(self.settings.regularizer, ratio)
        most = _rounded(stage.stiffness * softening)
        return replace(stage, level=stage.level + 1, round=0, stiffness=min(wanted, most))

    @property
    def _ndim(self) -> int:
        return len(self.tiers[0].shape)

    def _worth_refining(self, stage: Stage, own: Sequence[Gain]) -> bool:
        settings, coarse = self.settings, self._is_coarse(stage.level)
        if coarse or settings.resolution or settings.levels or settings.constants.as_given:
            return True
        before, after = own[0].mismatch_before, own[-1].mismatch_after
        if settings.metric != "lncc":  # the others' values have no scale that images share
            return True
        return before - after > max(tuning.WORTH_REFINING, tuning.WORTH_REFINING_SHARE * before)

    def _is_coarse(self, level: int) -> bool:
        return self.tiers[level].cells < tuning.NEAR_REFERENCE * tuning.REFERENCE_CELLS[self._ndim]

    def _is_cheap(self, level: int) -> bool:
        return self.coarseness(level) > 1 / tuning.CHEAP[self._ndim]

    def _stiffness(self, stage: Stage, own: Sequence[Gain]) -> float:
        """The factor on the weights that a finished level asks for."""
        ndim, gain = self._ndim, own[-1]
        telling = [tier.cells > tuning.TELLING_CELLS for tier in self.tiers[: stage.level + 1]]
        if not self.settings.adaptive or not (telling[-1] or ndim == 3):
            return stage.stiffness
        found, left = (max(each, 0) for each in (own[0].main_before, gain.main_after))
        mismatch = found ** tuning.FOUND_SHARE[ndim] * left ** (1 - tuning.FOUND_SHARE[ndim])
        wanted = max(1, mismatch / tuning.PLAIN_MISMATCH[ndim]) ** tuning.MISMATCH_POWER[ndim]
        futility = 1.0
        if telling[-1] and sum(telling) == 1 and stage.stiffness == 1 and gain.regularization > 0:
            futility = max(1, left / gain.regularization / tuning.PLAIN_FUTILITY[ndim]) ** 4
            futility = min(futility, tuning.MOST_FOR_FUTILITY)
        wanted = min(wanted * futility, tuning.MOST_STIFFENING[ndim])
        return _rounded(max(wanted, futility, stage.stiffness))


def _rounded(stiffness: float) -> float:
    """Two digits hide the round-off by which rank counts differ."""
    return float(f"{stiffness:.2g}")
