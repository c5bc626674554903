"""How many time steps a solve takes: the CFL rule, and what to do when RK2 blows up."""

from dataclasses import dataclass
from math import ceil

from parareg.errors import InputError
from parareg.model.transport import steps_for

_HEADROOM = 1.1  # so that a slowly growing velocity keeps its step count for a while
_SLACK = 1.4  # how far above the need a step count may stay
_CAUTION = 0.7
_SMALLEST_CFL = 0.1
_HOPELESS_CFL = 3.0
_MOST_FIXED_BLOW_UPS = 3


@dataclass
class Stepping:
    """The rule for one run. It learns from blow-ups, so it is part of a checkpoint."""

    cfl: float = 1.0
    fixed_steps: int | None = None
    blow_ups: int = 0

    def steps(self, rate: float, current: int = 0) -> int:
        """The step count for a transport `rate`: the `current` one, as long as that suits."""
        if self.fixed_steps:
            return self.fixed_steps
        needed = steps_for(rate, self.cfl)
        if needed <= current <= _SLACK * needed:
            return current
        return steps_for(_HEADROOM * rate, self.cfl)

    @staticmethod
    def more_steps(steps: int) -> int:
        """The step count with which to repeat a solve that blew up."""
        return ceil(steps / _CAUTION)

    def learn(self, rate: float, steps: int) -> None:
        """Take as many steps from now on, since fewer were unstable."""
        self.blow_ups += 1
        self.cfl = max(min(self.cfl, _HEADROOM * rate / steps), _SMALLEST_CFL)

    def note_blow_up(self, rate: float) -> None:
        """A fixed step count may fail on a bold trial, but not again and again."""
        self.blow_ups += 1
        if self.blow_ups >= _MOST_FIXED_BLOW_UPS:
            raise self._too_few(rate)

    def check(self, rate: float, *, blew_up: bool = False) -> None:
        """Refuse a fixed step count under which an accepted velocity is not transported truly."""
        if self.fixed_steps and (blew_up or rate > _HOPELESS_CFL * self.fixed_steps):
            raise self._too_few(rate)

    def _too_few(self, rate: float) -> InputError:
        needed = max(steps_for(rate, 1.0), 2 * (self.fixed_steps or 1))
        return InputError(
            f"--time-steps {self.fixed_steps} is too small: the transport is unstable. "
            f"Use at least {needed}, or leave the option out to have it chosen"
        )
