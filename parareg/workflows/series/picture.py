"""The picture of a series: two lines through time, before and after. Nothing here communicates."""

from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parareg.linear.downsampled import blurring
from parareg.spectral.ranks import Array

_COLOURS = ("tab:orange", "tab:cyan")
_CELLS = 96  # along a side, on which the motion is sought; finer ones would show noise
_SPOT = 0.04  # of a side: the width of the region that moved most


def draw(
    cuts: tuple[Array, Array],
    aspect: float,
    stride: int,
    anchor: int,
    table: list[dict[str, Any]],
) -> bytes:
    """A PNG file, from every `stride`th frame's plane before and after registration."""
    before, after = _levelled(*cuts)
    row, column = _most_corrected(before, after)
    figure = Figure((13, 8.5), layout="constrained")
    (plane, *across), (curves, *down) = figure.subplots(2, 3)
    shown = min(round(anchor / stride), len(after) - 1)
    grey: dict[str, Any] = {"cmap": "gray", "vmin": 0, "vmax": 1, "interpolation": "nearest"}
    plane.imshow(after[shown], aspect=aspect * after.shape[2] / after.shape[1], **grey)
    plane.axhline(row, color=_COLOURS[0], linewidth=0.8)
    plane.axvline(column, color=_COLOURS[1], linewidth=0.8)
    plane.set(title=f"frame {shown * stride}, registered", xticks=[], yticks=[])
    span = -stride / 2, (len(after) - 0.5) * stride
    for name, frames, first, second in zip(
        ("before", "after"), (before, after), across, down, strict=True
    ):
        first.imshow(frames[:, row], aspect="auto", extent=(0, 1, *span[::-1]), **grey)
        first.set(title=f"the row through time, {name}", ylabel="frame", xticks=[])
        second.imshow(frames[:, :, column].T, aspect="auto", extent=(*span, 0, 1), **grey)
        second.set(title=f"the column through time, {name}", xlabel="frame", yticks=[])
        for axes, time, colour in zip(
            (first, second), (first.yaxis, second.xaxis), _COLOURS, strict=True
        ):
            time.set_major_locator(MaxNLocator(integer=True))
            axes.spines[:].set(color=colour, linewidth=2)
    _curves(curves, table)
    encoded = BytesIO()
    figure.savefig(encoded, format="png", dpi=100, pil_kwargs={"compress_level": 2})
    return encoded.getvalue()


def _levelled(before: Array, after: Array) -> tuple[Array, Array]:
    """Each frame on its own scale, so that fading contrast hides no motion."""
    for one, other in zip(before, after, strict=True):
        known = one[np.isfinite(one)]
        low, high = np.quantile(known, [0.005, 0.995]) if known.size else (0, 1)
        for frame in (one, other):
            frame[:] = np.nan_to_num((frame - low) / (high - low or 1)).clip(0, 1)
    return before, after


def _most_corrected(before: Array, after: Array) -> tuple[int, int]:
    """The row and column around which registration has removed the most change, if central."""
    shape = before.shape[1:]
    rows, columns = (blurring(size, min(size, _CELLS), 1.0) for size in shape)
    changes = [np.abs(np.diff(rows @ each @ columns.T, axis=0)) for each in (before, after)]
    gain = changes[0].sum(axis=0) - changes[1].sum(axis=0)
    if not gain.max() > 0:
        return shape[0] // 2, shape[1] // 2
    rows, columns = (blurring(size, size, _SPOT * size) for size in gain.shape)
    central = np.outer(*(np.sin(np.pi * (np.arange(size) + 0.5) / size) for size in gain.shape))
    spot = np.unravel_index((central * (rows @ gain @ columns.T)).argmax(), gain.shape)
    row, column = (np.add(spot, 0.5) * shape / gain.shape).astype(int).tolist()
    return row, column


def _curves(axes: Axes, table: list[dict[str, Any]]) -> None:
    axes.plot([line["match_before"] for line in table], ".-", color="0.6", label="match before")
    axes.plot([line["match"] for line in table], ".-", color="tab:blue", label="match after")
    if doubted := [index for index, line in enumerate(table) if line["doubts"]]:
        axes.plot(doubted, [table[i]["match"] for i in doubted], "rx", ms=9, label="doubted")
    axes.set(xlabel="frame", ylim=(0, 1.03))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(fontsize="small")
