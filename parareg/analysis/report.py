"""The picture of a registration. Nothing here communicates."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from parareg.analysis.canvas import INK, LARGE, SMALL, Box, Canvas, wrapped
from parareg.analysis.panels import Panels
from parareg.analysis.views import View

_GAP, _LINE, _TITLE = 14, 22, 26  # pixels
_BAR = 110  # beside the last picture, for its colour scale
_AXES = 58  # left of and below the curves, for their labels
_CURVES = ("objective", "residual", "gradient")
_DOUBT = "#b2182b"


def draw(
    views: Sequence[View],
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
    side, columns = (300, 4) if flat else (230, 7)
    width = _GAP + columns * (side + _GAP) + _BAR * (not flat)
    facts = facts_of(summary, growth, "area" if flat else "volume")
    lines = [(line, INK) for fact in facts for line in wrapped(fact, width - 2 * _GAP)]
    for doubt in summary.get("doubts", []):
        lines += [(line, _DOUBT) for line in wrapped(f"Doubt: {doubt}", width - 2 * _GAP)]
    top = 2 * _TITLE + _LINE * len(lines) + _TITLE
    sizes = [_fitted(view, side) for view in views]
    if flat:
        row = max(sizes[0][1], 200) + _TITLE + _GAP
        left = _GAP + 3 * (side + _GAP) + _BAR + 30
        width, height = width + _BAR, top + 2 * row - _TITLE
        plot = Box(left, top + row, width - left - _GAP, row - _TITLE - _GAP - _AXES)
    else:
        below = top + sum(size[1] + _GAP for size in sizes) + _TITLE
        plot = Box(width // 2 - 360, below, 720, 170)
        height = below + plot.height + _AXES + _GAP

    rows = [_TITLE + (_TITLE + sizes[0][1] + _GAP if view else 0) for _, view, _ in further]
    canvas = Canvas(width, height + sum(rows))
    for i, pair in enumerate(further):
        _further_pair(canvas, Box(0, height + sum(rows[:i]), width, rows[i]), side, *pair)
    canvas.text(width / 2, _TITLE + 2, title, "ms", LARGE)
    for i, (line, colour) in enumerate(lines):
        canvas.text(width / 2, 2 * _TITLE + _LINE * i, line, "ms", colour=colour)
    panels = Panels(views, overlays=overlays)
    for view, size in zip(views, sizes, strict=True):
        for i, (name, pixels) in enumerate(panels.of(view, Box(0, 0, *size)).items()):
            left = _GAP + i % columns * (side + _GAP) + (side - size[0]) // 2
            box = Box(left, top + (row * (i // columns) if flat else 0), *size)
            canvas.picture(box, pixels)
            if view is views[0]:
                canvas.text(left + size[0] / 2, box.top - 8, name, "ms")
            if not i:
                canvas.text(left + 4, top + 4, view.name, "la", SMALL, "gold")
        if view is views[0]:
            _colour_scale(canvas, panels, box)
        top += size[1] + _GAP
    _convergence(canvas, plot, history)
    return canvas.png()


def facts_of(summary: dict[str, Any], growth: float, measure: str) -> list[str]:
    """The lines under the title. Like the volume panel, they speak of the whole map."""
    jacobian, match = summary["jacobian"], summary.get("match")
    mirrored = jacobian["mean"] < 0 < summary["deformable_jacobian"]["mean"]
    low, high = sorted(jacobian[end] * (-1 if mirrored else 1) for end in ("min", "max"))
    figures = (
        f"Jacobian {low:.3g} to {high:.3g}, linear stage included{' and mirrored' * mirrored}, "
        f"{jacobian['folds'] or 'no'} folds; {summary['iterations']} iterations"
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


def _further_pair(
    canvas: Canvas, row: Box, side: int, caption: str, view: View | None, overlays: bool
) -> None:
    canvas.text(row.width / 2, row.top + 16, caption, "ms")
    if view:
        size = _fitted(view, side)
        pictures = list(Panels([view], overlays=overlays).of(view, Box(0, 0, *size)).items())
        for i, (name, pixels) in enumerate(pictures[j] for j in (0, 2, 4, 5)):
            middle = row.width // 2 + (2 * i - 3) * (side + _GAP) // 2
            canvas.text(middle, row.top + 2 * _TITLE - 8, name, "ms")
            canvas.picture(Box(middle - size[0] // 2, row.top + 2 * _TITLE, *size), pixels)


def _fitted(view: View, side: int) -> tuple[int, int]:
    """A picture's width and height in its true proportions."""
    height, width = view.size
    scale = min(side / width, 1.4 * side / height)
    return max(round(scale * width), 2), max(round(scale * height), 2)


def _colour_scale(canvas: Canvas, panels: Panels, beside: Box) -> None:
    bar = Box(beside.left + beside.width + 8, beside.top, 12, max(beside.height, 90))
    canvas.picture(bar, panels.volume(panels.widest ** np.linspace(1, -1, 64)[:, None], bar))
    x, bottom = bar.left + bar.width + 5, bar.top + bar.height
    labels = {
        bar.top + 6: f"{panels.widest:.3g} moving",
        bar.top + 20: "is larger",
        bar.top + bar.height // 2: "1",
        bottom - 20: f"{1 / panels.widest:.3g} moving",
        bottom - 6: "is smaller",
    }
    for y, label in labels.items():
        canvas.text(x, y, label, "lm", SMALL)


def _convergence(canvas: Canvas, box: Box, history: list[dict[str, Any]]) -> None:
    middle = box.left + box.width / 2
    if not history:
        canvas.text(middle, box.top + box.height / 2, "no iterations", "mm")
        return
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
