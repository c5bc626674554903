"""Voxel sizes that cannot both be right."""

from dataclasses import replace

import numpy as np

from parareg.errors import InputError
from parareg.io.images import Image
from parareg.linear.downsampled import DownsampledPair
from parareg.linear.search import Found, Search
from parareg.linear.similarity import Similarity
from parareg.prepare.pair import Pair
from parareg.settings.tuning import linear as tuning


def require_like_units(images: DownsampledPair, found: Found, pair: Pair) -> None:
    """Refuse images of very unlike sizes that match clearly better as equals. Collective."""
    fixed, moving, _ = images
    ratio = float(moving.sides.max() / fixed.sides.max())
    if 1 / tuning.WRONG_UNITS < ratio < tuning.WRONG_UNITS:
        return
    shrunk = replace(moving, matrix=np.diag([1 / ratio] * fixed.ndim + [1]) @ moving.matrix)
    equal = Search(Similarity([DownsampledPair(fixed, shrunk)]), "affine", pair.comm).run(
        mirror=True
    )
    if equal.significance * tuning.BEHIND > max(found.significance, 1):
        larger, smaller = (pair.moving, pair.fixed) if ratio > 1 else (pair.fixed, pair.moving)
        raise InputError(
            f"{larger.name} shows the same as {smaller.name}, but about "
            f"{max(ratio, 1 / ratio):.2g} times as large. {voxel_sizes(pair)}; "
            "if the sizes are right, give the scale with --initial-transform"
        )


def voxel_sizes(pair: Pair) -> str:
    """Both voxel sizes, where each came from, and how to correct them."""
    fixed, moving = (_voxel_size(image) for image in (pair.fixed, pair.moving))
    return (
        f"The voxel size is {fixed} and {moving}. Correct a wrong one in the file's header, "
        "or with --spacing for a file that has none"
    )


def _voxel_size(image: Image) -> str:
    grid, origin = image.geometry.finest, image.source.sized_by
    stated = grid.calibration if origin != "--spacing" else None
    size = " x ".join(f"{side:.4g}" for side in (stated.sizes if stated else grid.spacing))
    unit = stated.unit if stated and stated.unit else "mm"
    return f"{size} {unit} in {image.name} ({f'from {origin}' if origin else 'assumed'})"
