"""The picture of a segmentation. Nothing here communicates."""

from collections.abc import Sequence
from io import BytesIO

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from parareg.analysis.views import Plane
from parareg.spectral.ranks import Array

_PANEL_INCHES = 4.0
_GOLDEN = (5**0.5 - 1) / 2  # Steps of this much keep the hues of nearby numbers far apart.


def draw(planes: Sequence[Plane], cuts: Sequence[Sequence[Array]]) -> bytes:
    """A PNG file with a row for each plane, from its cuts of the image, labels and confidence."""
    lengths = np.multiply(planes[0].geometry.shape, planes[0].geometry.spacing)
    sides = [lengths[list(plane.axes)] for plane in planes]
    heights = np.clip([down / across for down, across in sides], 0.3, 1.6)
    figure = Figure(_PANEL_INCHES * np.array([3.2, heights.sum() + 0.1]), layout="constrained")
    panels = figure.subplots(len(planes), 3, squeeze=False, height_ratios=heights)
    for row, plane, (image, labels, confidence), (down, across) in zip(
        panels, planes, cuts, sides, strict=True
    ):
        how = {"extent": (0, across, down, 0), "interpolation": "nearest", "vmin": 0, "vmax": 1}
        colours = colormaps["hsv"](labels.astype(float) * _GOLDEN % 1, 0.45 * (labels != 0))
        for axes in row[:2]:
            axes.imshow(image, "gray", **how)
        row[1].imshow(colours, **how)
        shades = row[2].imshow(confidence, "magma", **how)
        row[0].set_ylabel(plane.name)
    for axes in panels.flat:
        axes.set(xticks=[], yticks=[])
    for axes, title in zip(panels[0], ("image", "labels", "confidence"), strict=True):
        axes.set_title(title)
    figure.colorbar(shades, ax=panels[:, 2], shrink=0.6, label="the winner's share of the votes")
    figure.savefig(encoded := BytesIO(), format="png", dpi=100)
    return encoded.getvalue()
