"""The further pairs of a run, in its summary and its report."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform, within
from parareg.analysis.views import View, planes
from parareg.errors import InputError
from parareg.io.images import Image
from parareg.prepare.further import open_beside
from parareg.results.pair_map import PairMap
from parareg.settings.further import Also
from parareg.settings.metrics import is_multimodal
from parareg.settings.request import AN_ARRAY
from parareg.spectral.ranks import Array
from parareg.spectral.sampler import Sampler

_SIDES = ("fixed", "moving")


def further_inputs(options: dict[str, Any]) -> dict[str, Any]:
    """What the summary's `inputs` gains. As for the main pair, an array has no path."""
    pairs = [
        {key: None if v == AN_ARRAY else v for key, v in zip(Also._fields, entry, strict=True)}
        for entry in options.get("also") or ()
    ]
    return {"also": pairs} if pairs else {}


def further_views(
    pair_map: PairMap, images: tuple[Image, Image], summary: dict[str, Any], main: list[View]
) -> list[tuple[str, View | None, bool]]:
    """Per pair: a caption, its first plane on rank 0, and whether to overlay it. Collective.

    Images that were arrays, or that can no longer be read, are only named.
    """
    inputs = summary["inputs"]
    if not inputs.get("also"):
        return []
    how = {"spacing": inputs["spacing"], "channel_axis": summary["options"].get("channel_axis")}
    mapping, rows = pair_map.mapping(), []
    plane = planes(mapping.geometry, pair_map.placed("foreground").field)[0]
    points = transform(mapping.geometry.matrix, plane.cells())
    displacement = plane.cut(mapping.displacement)
    places = [points, points + displacement] if main else [points[:, :0]] * 2
    for pair in inputs["also"]:
        names = (Path(pair[side] or "an array").name[-40:] for side in _SIDES[::-1])
        caption, view = f"Also {' onto '.join(names)}, with weight {pair['weight']:g}", None
        if pair["weight"]:
            caption += f", by {pair['metric']}"
            try:
                fixed, moving = (
                    open_beside(pair[side] or AN_ARRAY, image, side, how)[0]
                    for side, image in zip(_SIDES, images, strict=True)
                )
                shown = sampled_at(fixed, places[:1]) + sampled_at(moving, places)
            except InputError:
                caption += " (not at hand to be shown)"
            else:
                if main:
                    view = replace(main[0], fixed=shown[0], moving=shown[1], warped=shown[2])
        rows.append((caption, view, is_multimodal(pair["metric"])))
    return rows


def sampled_at(image: Image, places: list[Array]) -> list[Array]:
    """The nearest values at each set of world points, and NaN outside the image. Collective."""
    sample, grid = Sampler(image.read(), "nearest"), image.geometry
    cells = [transform(inv(grid.matrix), points) for points in places]
    return [np.where(within(grid.shape, each), sample(each), np.nan) for each in cells]
