"""The picture of a registration. Nothing here communicates."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from parareg.analysis.canvas import INK, LARGE, NORMAL, SMALL, Box, Canvas, wrapped
from parareg.analysis.jacobian import folds_in
from parareg.analysis.mosaic import COLOURS, FIXED_MASK, LEFT_OUT, MOVING_MASK, Slice
from parareg.analysis.panels import WIDEST, Panels, fitted, layers, volume_colours
from parareg.analysis.views import View

MOSAIC = (7, 4, 3)  # the axial, coronal and sagittal slices, which fill two rows

_GAP, _LINE, _TITLE = 14, 22, 26  # pixels
_BAR = 110  # beside the last picture, for its colour scale
_AXES = 58  # left of and below the curves, for their labels
_CURVES = ("objective", "residual", "gradient")
_DOUBT = "#b2182b"
_OUTLINES = {
    FIXED_MASK: "the fixed mask in blue",
    MOVING_MASK: "the moving mask in yellow",
    LEFT_OUT: "violet where little counted",
}
# The row and the column of each of a 2D run's panels, without a deformation and with one.
_FLAT_CELLS = (
    ((0, 2), (0, 3), (0, 4), (1, 3), (1, 4)),
    ((0, 2), (0, 3), (0, 4), (1, 2), (1, 3), (0, 5), (1, 4)),
)


def draw(
    views: Sequence[View],
    slices: Sequence[Slice],
    title: str,
    growth: float,
    summary: dict[str, Any],
    history: list[Any],
    further: Sequence[tuple[str, View | None, bool]] = (),
    *,
    overlays: bool = False,
) -> bytes:
    """The report as a PNG file. `growth` is the moving anatomy's volume over the fixed one's.

    With `overlays`, the images are laid over each other in colour, and not subtracted.
    """
    flat = len(views) == 1
    deformed = summary["stop_reason"] != "linear_only" or bool(summary.get("started_from_field"))
    panels = Panels(views, overlays=overlays, deformation=deformed)
    side, columns = (280, 6 if deformed else 5) if flat else (230, 7)
    width = _GAP + columns * (side + _GAP) + _BAR * deformed
    facts = facts_of(summary, growth, "area" if flat else "volume")
    lines = [line for fact in facts for line in wrapped(fact, width - 2 * _GAP)]
    troubles = [f"Doubt: {doubt}" for doubt in summary.get("doubts", [])]
    troubles += [f"Error: {summary['shortfall']}"] * bool(summary["shortfall"])
    alarms = [line for trouble in troubles for line in wrapped(trouble, width - 2 * _GAP)]
    top = 3 * _TITLE + _LINE * (len(lines) + len(alarms))

    heights = [fitted(view.size, side)[1] for view in views]
    if flat:
        row = max(heights[0], 200) + _TITLE + _GAP
        tiles = [Box(_GAP, top, *fitted(slices[0].size, 2 * side + _GAP))]
        left = _GAP + 5 * (side + _GAP) + _BAR + 30
        plot = Box(left, top + row, width - left - _GAP, row - _TITLE - _GAP - _AXES)
        height = top + max(2 * row - _TITLE, tiles[0].height + _GAP)
    else:
        tiles = _tiled(slices, side, columns, top)
        top = max(box.top + box.height for box in tiles) + _GAP + _TITLE
        height = top + sum(heights) + _GAP * len(heights)
        plot = Box(width // 2 - 360, height + _TITLE, 720, 170)
        height += (_TITLE + plot.height + _AXES + _GAP) * bool(history)

    rows = [_TITLE + (_TITLE + heights[0] + _GAP if view else 0) for _, view, _ in further]
    canvas = Canvas(width, height + sum(rows))
    for i, pair in enumerate(further):
        _further_pair(canvas, Box(0, height + sum(rows[:i]), width, rows[i]), side, *pair)
    _heading(canvas, width, title, lines, alarms)
    _mosaic(canvas, slices, tiles)
    for view in views:
        size = fitted(view.size, side)
        for i, (name, pixels) in enumerate(panels.of(view, Box(0, 0, *size)).items()):
            down, across = _FLAT_CELLS[deformed][i] if flat else (0, i + (not deformed))
            left = _GAP + across * (side + _GAP) + (side - size[0]) // 2
            box = Box(left, top + (row * down if flat else 0), *size)
            canvas.picture(box, pixels)
            if view is views[0]:
                canvas.text(left + size[0] / 2, box.top - 8, name, "ms")
            if not i:
                canvas.text(left + 4, top + 4, view.name, "la", SMALL, "gold")
        if view is views[0] and deformed:
            _colour_scale(canvas, box)
        top += size[1] + _GAP
    if history:
        _convergence(canvas, plot, history)
    return canvas.png()


def facts_of(summary: dict[str, Any], growth: float, measure: str) -> list[str]:
    """The lines under the title. Like the volume panel, they speak of the whole map."""
    jacobian, match = summary["jacobian"], summary.get("match")
    mirrored = jacobian["mean"] < 0 < summary["deformable_jacobian"]["mean"]
    low, high = sorted(jacobian[end] * (-1 if mirrored else 1) for end in ("min", "max"))
    figures = (
        f"Jacobian {low:.3g} to {high:.3g}, linear stage included{' and mirrored' * mirrored}, "
        f"{folds_in(jacobian) or 'no'} folds; {summary['iterations']} iterations"
    )
    if match:
        figures += f"; match {match['before']:.2f} before and {match['after']:.2f} after"
    if not growth > 0 or abs(growth - 1) < 0.005:
        return [figures, f"The two images' anatomy has the same {measure}."]
    larger, smaller = ("moving", "fixed") if growth > 1 else ("fixed", "moving")
    return [
        figures,
        f"The {larger} image's anatomy is larger: {max(growth, 1 / growth):.2f} times "
        f"the {measure} of the {smaller} one's.",
    ]


def _heading(canvas: Canvas, width: int, title: str, facts: list[str], alarms: list[str]) -> None:
    """Doubts stand on a red band, so that they are seen even in a thumbnail of the report."""
    canvas.text(width / 2, _TITLE + 2, title, "ms", LARGE)
    if alarms:
        top = 2 * _TITLE + _LINE * (len(facts) - 1) + 6
        canvas.band(Box(0, top, width, _LINE * len(alarms)), _DOUBT)
    for i, line in enumerate(facts + alarms):
        colour = INK if i < len(facts) else "white"
        canvas.text(width / 2, 2 * _TITLE + _LINE * i, line, "ms", colour=colour)


def _tiled(slices: Sequence[Slice], side: int, columns: int, top: int) -> list[Box]:
    boxes = []
    for start in range(0, len(slices), columns):
        sizes = [fitted(each.size, side) for each in slices[start : start + columns]]
        for i, size in enumerate(sizes):
            boxes.append(Box(_GAP + i * (side + _GAP) + (side - size[0]) // 2, top, *size))
        top += max(height for _, height in sizes) + _GAP
    return boxes


def _mosaic(canvas: Canvas, slices: Sequence[Slice], boxes: Sequence[Box]) -> None:
    outlines = "".join(f", {_OUTLINES[code]}" for code in slices[0].masks)
    middle = (boxes[0].left + max(box.left + box.width for box in boxes)) / 2
    caption = f"moving, after, with the fixed image's edges in red{outlines}"
    canvas.text(
        middle, boxes[0].top - 8, caption, "ms", SMALL if outlines and len(boxes) == 1 else NORMAL
    )
    for each, box, (_, warped, codes) in zip(slices, boxes, layers(slices, boxes), strict=True):
        pixels = np.repeat(warped[..., None], 3, axis=-1)
        pixels[codes > 0] = COLOURS[codes[codes > 0]]
        canvas.picture(box, pixels)
        canvas.text(box.left + 4, box.top + 4, each.sides[0], "la", colour="gold")
        canvas.text(box.left + box.width - 4, box.top + 4, each.sides[1], "ra", colour="gold")


def _further_pair(
    canvas: Canvas, row: Box, side: int, caption: str, view: View | None, overlays: bool
) -> None:
    canvas.text(row.width / 2, row.top + 16, caption, "ms")
    if view:
        size = fitted(view.size, side)
        pictures = list(
            Panels([view], overlays=overlays, deformation=False).of(view, Box(0, 0, *size)).items()
        )
        for i, (name, pixels) in enumerate(pictures[j] for j in (0, 2, 3, 4)):
            middle = row.width // 2 + (2 * i - 3) * (side + _GAP) // 2
            canvas.text(middle, row.top + 2 * _TITLE - 8, name, "ms")
            canvas.picture(Box(middle - size[0] // 2, row.top + 2 * _TITLE, *size), pixels)


def _colour_scale(canvas: Canvas, beside: Box) -> None:
    bar = Box(beside.left + beside.width + 8, beside.top, 12, max(beside.height, 90))
    canvas.picture(bar, volume_colours(WIDEST ** np.linspace(1, -1, 64)[:, None], bar))
    x, bottom = bar.left + bar.width + 5, bar.top + bar.height
    labels = {
        bar.top + 6: f"{WIDEST:g}: moving",
        bar.top + 20: "is larger",
        bar.top + bar.height // 2: "1",
        bottom - 20: f"{1 / WIDEST:g}: moving",
        bottom - 6: "is smaller",
    }
    for y, label in labels.items():
        canvas.text(x, y, label, "lm", SMALL)


def _convergence(canvas: Canvas, box: Box, history: list[dict[str, Any]]) -> None:
    middle = box.left + box.width / 2
    canvas.text(middle, box.top - 8, "convergence, relative to the start", "ms")
    canvas.text(middle, box.top + box.height + 32, "iteration", "ms", SMALL)
    runs = [list(run) for _, run in groupby(history, lambda row: (row["level"], row["beta_v"]))]
    columns = [
        (
            np.array([row["iteration"] for row in rows]),
            np.array([[row[f"{name}_rel"] for row in rows] for name in _CURVES], float),
        )
        for rows in runs
    ]
    canvas.curves(box, columns, _CURVES)
