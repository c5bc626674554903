"""The picture of a template, round by round. Nothing here communicates."""

from collections.abc import Sequence
from io import BytesIO

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parareg.analysis.views import Plane
from parareg.spectral.ranks import Array

_PANEL_INCHES = 3.0
_MOST_NAMED = 12


def draw(
    planes: Sequence[Plane], cuts: dict[int, list[Array]], matches: Array, kept: list[int]
) -> bytes:
    """A PNG file, from some rounds' cuts, and each subject's match with each round's template."""
    grid = planes[0].geometry
    sides = [np.take(np.multiply(grid.shape, grid.spacing), plane.axes) for plane in planes]
    shapes = [float(np.clip(height / width, 0.3, 1.6)) for height, width in sides]
    size = _PANEL_INCHES * max(len(cuts), 2), _PANEL_INCHES * (sum(shapes) + 1)
    figure = Figure(size, layout="constrained")
    cells = figure.add_gridspec(len(planes) + 1, len(cuts), height_ratios=[*shapes, 0.7])
    low, high = np.quantile(np.concatenate(cuts[max(cuts)], axis=None), [0.002, 0.998])
    for column, (number, pictures) in enumerate(cuts.items()):
        for row, (picture, (height, width)) in enumerate(zip(pictures, sides, strict=True)):
            axes = figure.add_subplot(cells[row, column])
            axes.imshow(picture, "gray", vmin=low, vmax=high, extent=(0, width, height, 0))
            title = f"round {number}" if number else "linear round"
            axes.set(xticks=[], yticks=[], title="" if row else title)
            axes.set_ylabel("" if column else planes[row].name)
    curves, left_out = figure.add_subplot(cells[-1, :]), np.setdiff1d(range(matches.shape[1]), kept)
    curves.plot(matches[:, kept], ".-", color="tab:blue", linewidth=0.8)
    curves.plot(matches[:, left_out], "x-", color="tab:red", linewidth=0.8)
    for index in left_out[:_MOST_NAMED]:
        curves.text(len(matches) - 1, matches[-1, index], f"  {index}", color="tab:red")
    curves.set(xlabel="round", ylabel="match", ylim=(0, 1.03))
    curves.set_title("each subject with that round's template; red if left out", size="medium")
    curves.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    encoded = BytesIO()
    figure.savefig(encoded, format="png", dpi=100, pil_kwargs={"compress_level": 2})
    return encoded.getvalue()
