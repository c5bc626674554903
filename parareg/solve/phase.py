"""`--phase-axis`: an echo-planar scan is distorted only along the axis that encodes its phase.

Velocities of one constant direction have flows, and compositions of flows, that move every point
along that direction. So the restriction is a projection, as incompressibility is.
"""

import numpy as np

from parareg.errors import InputError
from parareg.linear.aligned import Aligned
from parareg.prepare.domain import Domain
from parareg.prepare.pair import Pair
from parareg.solve.initial import InitialDeformation
from parareg.spectral.ranks import Array

_AXES = "ijk"


def require_phase_axis(axis: str | None, pair: Pair, initial: InitialDeformation | None) -> None:
    """Refuse an axis that the moving image lacks, or that an initial deformation would bend."""
    if axis and _AXES.index(axis) >= pair.moving.geometry.ndim:
        raise InputError(f"{pair.moving.name} is 2D, so --phase-axis must be i or j")
    if axis and initial:
        raise InputError(
            f"{initial.name} is a deformation, which would bend --phase-axis; "
            "give a linear transform, and join the maps with `parareg compose`"
        )


def phase_direction(axis: str | None, aligned: Aligned, domain: Domain) -> Array | None:
    """The unit vector, in the domain's axes, that the linear stage takes to the moving axis."""
    if axis is None:
        return None
    moving = aligned.prepared.moving.geometry
    steps = moving.matrix[:-1, :-1].T  # A picture's i is its x, which is the array's last axis.
    step = (steps[::-1] if moving.x_is_last else steps)[_AXES.index(axis)]
    to_moving = (aligned.linear @ domain.geometry(domain.shape).matrix)[:-1, :-1]
    direction = np.linalg.solve(to_moving, step) * domain.spacing
    return np.asarray(direction / np.linalg.norm(direction))
