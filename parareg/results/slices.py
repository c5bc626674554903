"""The slices of a result that a report or a review shows. Everything here is collective."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from parareg.analysis.mosaic import (
    FIXED_MASK,
    LEFT_OUT,
    MOVING_MASK,
    Slice,
    slice_of,
    spread_planes,
)
from parareg.analysis.points import transform
from parareg.analysis.views import Plane
from parareg.errors import InputError
from parareg.io.images import open_image
from parareg.io.images.placing import over
from parareg.results.further import sampled_at
from parareg.results.pair_map import PairMap
from parareg.settings.request import AN_ARRAY
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array
from parareg.spectral.sampler import Sampler

_LITTLE_WEIGHT = 0.25


def slices_of(
    pair_map: PairMap,
    images: tuple[Field | None, Field],
    summary: Mapping[str, Any],
    counts: Sequence[int],
    *,
    weighted: bool = False,
) -> list[Slice]:
    """Slices of the fixed and the warped image on rank 0, with `counts` as `spread_planes` has.

    If they are `weighted`, they also mark the places that counted little.
    """
    (fixed, warped), draws = images, pair_map.comm.rank == 0
    planes = spread_planes(pair_map.fixed, pair_map.placed("foreground").field, counts)
    masks = [dict[int, Array]() for _ in planes]
    for side, code in (("fixed", FIXED_MASK), ("moving", MOVING_MASK)):
        if (path := summary["options"].get(f"{side}_mask")) in (None, AN_ARRAY):
            continue
        places = [transform(pair_map.fixed.matrix, plane.cells()) for plane in planes]
        if side == "moving":
            moved = pair_map.mapping().displacement
            steps = [plane.cut(moved) for plane in planes]
            places = [at + step for at, step in zip(places, steps, strict=True) if draws]
        places = places if draws else [np.empty((pair_map.fixed.ndim, 0))] * len(planes)
        with suppress(InputError):  # A mask that has gone costs only its outline.
            grid, spacing = getattr(pair_map, side), summary["inputs"]["spacing"]
            mask = open_image(path, pair_map.comm, spacing=spacing, ndim=grid.ndim)
            mask = mask.no_finer_than(min(grid.spacing), labels=True)
            mask = mask.on(over(mask.name, mask.geometry, grid)[0])
            for own, values in zip(masks, sampled_at(mask, places), strict=True):
                own[code] = np.nan_to_num(values) != 0
    for own, values in zip(masks, _weights(pair_map, planes) if weighted else (), strict=False):
        own[LEFT_OUT] = values < _LITTLE_WEIGHT
    cuts = [(None if fixed is None else plane.cut(fixed), plane.cut(warped)) for plane in planes]
    rows = zip(planes, cuts, masks, strict=True)
    return [slice_of(plane, *cut, own) for plane, cut, own in rows if draws]


def _weights(pair_map: PairMap, planes: Sequence[Plane]) -> list[Array]:
    """The last stage's weight on each plane, on rank 0; or nothing, if the result has none."""
    try:
        weight, grid = pair_map.placed("weight")
    except InputError:
        return []
    sample, to_cells = Sampler(weight), np.linalg.inv(grid.matrix) @ pair_map.fixed.matrix
    cells = (transform(to_cells, plane.cells()) for plane in planes)
    return [sample(each if pair_map.comm.rank == 0 else np.empty((grid.ndim, 0))) for each in cells]
