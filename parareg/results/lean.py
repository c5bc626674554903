"""What a lean result keeps, and how its other fields are made from that. All collective.

The stages' velocities are much smaller than the fields, and give them back to within rounding. A
map with other parts, such as an initial deformation, keeps its displacement instead. One that is
all linear stage keeps neither.
"""

from collections.abc import Mapping as Dictionary
from contextlib import ExitStack
from math import prod
from typing import Any

import numpy as np
from numpy.linalg import inv

from parareg.analysis.composition import Link, followed_by, unmoved
from parareg.analysis.inversion import Inverse, continued
from parareg.analysis.mapping import Mapping
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.prepare.domain import Domain
from parareg.results.fields import FOREGROUND_BITS, packed
from parareg.results.pair_map import PairMap
from parareg.solve.deformation import Deformation, Velocity
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import anywhere

OF_THE_STAGES = ("displacement", "inverse_displacement", "velocity", "deformation_gradient")
_ROUNDING = 1e-3  # voxels, by which the stages may miss the displacement


def lean_fields(
    pair_map: PairMap, stages: list[str], summary: Dictionary[str, Any]
) -> dict[str, Placed]:
    """The fields of result.h5 under `--outputs`. The stages must prove that they give the map."""
    kept = {FOREGROUND_BITS: packed(pair_map.placed("foreground"))}
    displacement = pair_map.placed("displacement")

    def is_given_by(again: Field) -> bool:
        gap = np.abs(again.values - displacement.field.redistribute(again.layout).values)
        most = _ROUNDING * min(pair_map.fixed.spacing)
        return not anywhere(pair_map.comm, gap.max(initial=0) > most)

    was_deformed = summary.get("stop_reason", "linear_only") != "linear_only"
    if not was_deformed and is_given_by(from_matrix("displacement", pair_map, summary).field):
        return kept
    if (
        stages
        and "domain" in summary
        and not summary.get("started_from_field")
        and is_given_by(from_stages("displacement", pair_map, stages, summary).field)
    ):
        return kept | {name: pair_map.placed(name) for name in stages}
    return kept | {"displacement": displacement}


def from_matrix(name: str, pair_map: PairMap, summary: Dictionary[str, Any]) -> Placed:
    """One of the fields `OF_THE_STAGES`, for a map that is all linear stage."""
    comm, linear, grid = pair_map.comm, pair_map.linear, pair_map.fixed
    if name == "inverse_displacement":
        linear, grid = inv(linear), pair_map.moving
    if name.endswith("displacement"):
        return Placed(followed_by(unmoved(comm, grid), [Link.of(linear)])[0].displacement, grid)
    grid = Domain.from_json(summary["domain"], grid).geometry(tuple(summary["solve_shape"]))
    layout = Layout.balanced(comm, grid.shape)
    at_rest = np.zeros(grid.ndim, "f") if name == "velocity" else np.eye(grid.ndim, dtype="f")
    return Placed(Field(layout, np.multiply.outer(at_rest, np.ones(layout.local_shape, "f"))), grid)


def from_stages(
    name: str, pair_map: PairMap, stages: list[str], summary: Dictionary[str, Any]
) -> Placed:
    """One of the fields `OF_THE_STAGES`, made as the solver made it."""
    domain = Domain.from_json(summary["domain"], pair_map.fixed)
    finest = tuple(summary["solve_shape"])
    fields = [pair_map.placed(stage).field for stage in stages]
    with ExitStack() as resources:
        grids = {
            shape: resources.enter_context(
                domain.grid(pair_map.comm, shape, fields[0].values.dtype, tuned=False)
            )
            for shape in dict.fromkeys([*(field.layout.shape for field in fields), finest])
        }
        velocities = [
            Velocity(
                grid := grids[field.layout.shape],
                field.redistribute(grid.layout).values / domain.units.astype(grid.dtype),
            )
            for field in fields
        ]
        whole = Deformation(
            domain,
            pair_map.moving,
            pair_map.linear,
            None,
            velocities,
            grids[finest],
            is_stationary=summary["options"]["flow"] == "stationary",
            is_symmetric=bool(summary["options"].get("symmetric")),
        )
        if name == "displacement":
            return Placed(whole.forward.mapping.displacement, pair_map.fixed)
        if name == "inverse_displacement":
            return Placed(whole.inverse.mapping.displacement, pair_map.moving)
        return whole.on_solve_grids()[name]


def inverse_of(forward: Mapping, moving: Geometry) -> Placed:
    """The inverse map's displacement on the moving grid, by Newton's method.

    The map has no more detail than the fixed grid holds. A moving grid of many more voxels
    therefore interpolates the inverse from the fixed grid's image under the linear stage.
    """
    comm, fixed = forward.displacement.layout.comm, forward.geometry
    link = Link(inv(forward.linear), lambda: Inverse(forward), lambda: continued(forward))
    if prod(moving.shape) > 2 * prod(fixed.shape):
        grid = Geometry(fixed.shape, forward.linear @ fixed.matrix)
        coarse = followed_by(unmoved(comm, grid), [link])[0]
        link = Link.known(coarse.linear, lambda: coarse, lambda: forward)
    return Placed(followed_by(unmoved(comm, moving), [link])[0].displacement, moving)
