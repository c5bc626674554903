"""The stages that a compositive solve has finished, and the maps that they make. All collective.

Let yₖ be the map of the velocity vₖ. The moving image is warped by Y = y₁ ∘ y₂ ∘ … ∘ yₙ. In a
symmetric solve, yₖ is the map of vₖ/2, and the fixed image is warped by Z = y₁⁻¹ ∘ … ∘ yₙ⁻¹. The
whole deformation is then Y ∘ Z⁻¹ = y₁ ∘ … ∘ yₙ ∘ yₙ ∘ … ∘ y₁, which negated velocities invert.
"""

from collections.abc import Sequence
from copy import copy
from math import prod

from parareg.analysis.chain import Chain, chained
from parareg.solve.deformation import Velocity
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array
from parareg.spectral.resample import resample_modes


class Composition:
    """Velocities, with the modes of their sum V, and the `chains` Y and any Z, on one grid."""

    def __init__(
        self, velocities: Sequence[Velocity], grid: Grid, *, is_symmetric: bool = False
    ) -> None:
        self.velocities, self.grid, self.is_symmetric = list(velocities), grid, is_symmetric
        self._times = (0.5, -0.5) if is_symmetric else (1.0,)
        self.chains, self.total = self._chained(), grid.zero_modes(grid.ndim)
        for own, values in velocities:
            modes = Field(own.mode_layout, own.forward(values))
            self.total += resample_modes(modes, own.shape, grid)

    def append(self, values: Array, modes: Array) -> None:
        """Add a velocity on the current grid, which is given with its modes."""
        longer = self.followed_by(values)
        self.velocities, self.chains = longer.velocities, longer.chains
        self.total += modes

    def followed_by(self, values: Array) -> "Composition":
        """The maps with one more velocity. The sum V is left as it was."""
        longer, sides = copy(self), zip(self.chains, self._times, strict=True)
        longer.velocities = [*self.velocities, Velocity(self.grid, values)]
        longer.chains = [chain.after(_scaled(values, time)) for chain, time in sides]
        return longer

    def refine(self, finer: Grid) -> None:
        """Go on to a finer grid."""
        coarse, self.grid = self.grid, finer
        # An earlier result's velocities may have more detail than the coarse grid could hold.
        lost = any(prod(each.grid.shape) > prod(coarse.shape) for each in self.velocities)
        self.chains = self._chained() if lost else [chain.on(finer) for chain in self.chains]
        self.total = resample_modes(Field(coarse.mode_layout, self.total), coarse.shape, finer)

    def flows(self) -> list[Velocity]:
        """The velocities whose maps, composed in this order, are the whole deformation."""
        own = self._side(self._times[0])
        return [*own, *own[::-1]] if self.is_symmetric else own

    def halfway(self, *points: Array) -> list[Array]:
        """Where points of the moving image, and of the fixed one, are in the warped images."""
        back = (chained(self._side(time), self.grid, inverse=True) for time in self._times)
        return [chain(own.copy()) for chain, own in zip(back, points, strict=True)]

    def _side(self, time: float) -> list[Velocity]:
        return [Velocity(grid, _scaled(values, time)) for grid, values in self.velocities]

    def _chained(self) -> list[Chain]:
        sides = map(self._side, self._times)
        return [chained(side, self.grid, of_halves=self.is_symmetric) for side in sides]


def _scaled(velocity: Array, time: float) -> Array:
    return velocity if time == 1 else time * velocity
