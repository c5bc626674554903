"""A stage is one optimisation of one velocity on one pyramid level."""

from dataclasses import dataclass
from math import log

from parareg.settings.options import Settings


@dataclass(frozen=True)
class Stage:
    """All that differs between the optimisations of a run."""

    level: int  # from 0, the coarsest
    beta_v: float
    strain_limit: float
    divergence_bounds: tuple[float, float] | None = None
    firmness: float = 1.0  # a factor on the weight of those bounds
    round: int = 0  # the number of stages that came before it on this level
    repairs: int = 0  # the number of times that the map has been repaired
    stiffness: float = 1.0  # a factor on βv and βw, which the images decide
    caution: float | None = None  # the part of it that the cross-validation asked for, once made
    is_interior: bool = False  # the outlines have misled the coarse levels, and are left out

    def shares_level_with(self, other: "Stage") -> bool:
        """Whether both are solved on the same grid, with the same smoothed images."""
        return (self.level, self.stiffness) == (other.level, other.stiffness)

    def starts_afresh_after(self, other: "Stage") -> bool:
        """Whether the velocities that have been found so far are to be dropped."""
        return self.level == self.round == 0 or self.is_interior > other.is_interior


def first_stage(settings: Settings) -> Stage:
    """The first stage on the coarsest level.

    Along a path, log det ∇y is the integral of −∇·v. So bounds on the Jacobian become bounds on
    the divergence, less a margin for the error of the exported field.
    """
    bounds = None
    if settings.jacobian_bounds and not settings.incompressible:
        share = 1 - settings.constants.bounds_margin
        low, high = (-share * log(b) for b in reversed(settings.jacobian_bounds))
        bounds = (low, high)
    return Stage(0, 1.0 if settings.search_beta else settings.beta_v, settings.strain_limit, bounds)
