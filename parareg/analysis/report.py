"""The picture of a registration. Nothing here communicates."""

from collections.abc import Callable, Sequence
from io import BytesIO
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from parareg.analysis.views import View
from parareg.spectral.ranks import Array

_PANEL_INCHES = 2.5
_GRID_LINES = 28


def draw(views: Sequence[View], title: str, summary: dict[str, Any], history: list[Any]) -> bytes:
    """The report as a PNG file."""
    panels = _Panels(views, overlays=summary["options"]["metric"] == "mi").by_title()
    shapes = [float(np.clip(view.size[0] / view.size[1], 0.3, 1.6)) for view in views]
    figure = Figure(layout="constrained")
    if len(views) == 1:
        figure.set_size_inches(5.2 * _PANEL_INCHES, 2.5 * _PANEL_INCHES * shapes[0] + 1.6)
        *pictures, curves = figure.subplots(2, 4).ravel()
        rows = [pictures]
    else:
        figure.set_size_inches(7.3 * _PANEL_INCHES, _PANEL_INCHES * (sum(shapes) + 1) + 1.2)
        cells = figure.add_gridspec(len(views) + 1, len(panels), height_ratios=[*shapes, 0.8])
        rows = [[figure.add_subplot(cells[i, j]) for j in range(len(panels))] for i in range(3)]
        curves = figure.add_subplot(cells[-1, 2:-2])
    for view, row in zip(views, rows, strict=True):
        for axes, (name, paint) in zip(row, panels.items(), strict=True):
            paint(axes, view)
            axes.set(xticks=[], yticks=[], title=name if view is views[0] else "")
        row[0].set_ylabel(view.name)
    _convergence(curves, history)
    jacobian = summary["jacobian"]
    figure.suptitle(
        f"{title}\nJacobian {jacobian['min']:.3g} to {jacobian['max']:.3g}, "
        f"{jacobian['folds'] or 'no'} folds; {summary['iterations']} iterations",
        parse_math=False,
    )
    encoded = BytesIO()
    figure.savefig(encoded, format="png", dpi=100)
    return encoded.getvalue()


def show(axes: Axes, view: View, values: Array, **style: Any) -> AxesImage:
    """Draw a picture in the view's true proportions."""
    return axes.imshow(values, extent=(0, view.size[1], view.size[0], 0), **style)


def draw_grid(axes: Axes, view: View, lines: int = _GRID_LINES) -> None:
    """A square grid on the moving image, as the deformable map carries it."""
    step = max(view.size) / lines
    down, across = (
        (np.arange(count) + 0.5) * side / count
        for count, side in zip(view.fixed.shape, view.size, strict=True)
    )
    for origin in view.origins:
        levels = step * (np.arange(origin.min() // step, origin.max() // step + 1) + 0.5)
        axes.contour(across, down, origin, levels, colors="gold", linewidths=0.5, linestyles="-")


class _Panels:
    """The pictures of a view, on scales that all views share."""

    def __init__(self, views: Sequence[View], *, overlays: bool) -> None:
        self._fixed = _scale([view.fixed for view in views])
        self._moving = _scale([view.warped for view in views])
        self._overlays = overlays
        changes = np.concatenate([view.volume_change.ravel() for view in views])
        logs = np.abs(np.log(changes[changes > 0]))
        self._widest = max(float(np.exp(np.quantile(logs, 0.999))) if logs.size else 1, 1.1)

    def by_title(self) -> dict[str, Callable[[Axes, View], object]]:
        kind = "overlay" if self._overlays else "residual"
        return {
            "fixed": lambda axes, v: self._grey(axes, v, self._fixed(v.fixed)),
            "moving, before": lambda axes, v: self._grey(axes, v, self._moving(v.moving)),
            "moving, after": lambda axes, v: self._grey(axes, v, self._moving(v.warped)),
            "deformed grid": self._grid,
            f"{kind}, before": lambda axes, v: self._compare(axes, v, v.moving),
            f"{kind}, after": lambda axes, v: self._compare(axes, v, v.warped),
            "volume change": self._volume,
        }

    def _grey(self, axes: Axes, view: View, values: Array) -> None:
        show(axes, view, values, cmap="gray", vmin=0, vmax=1)

    def _grid(self, axes: Axes, view: View) -> None:
        self._grey(axes, view, 0.7 * self._moving(view.warped))
        draw_grid(axes, view)

    def _compare(self, axes: Axes, view: View, other: Array) -> None:
        fixed, moving = self._fixed(view.fixed), self._moving(other)
        if self._overlays:  # differing contrasts have no residual worth showing
            show(axes, view, np.stack([fixed, moving, fixed], axis=-1))
        else:
            show(axes, view, np.abs(fixed - moving), cmap="gray_r", vmin=0, vmax=0.7)

    def _volume(self, axes: Axes, view: View) -> None:
        scale = LogNorm(1 / self._widest, self._widest)
        picture = show(axes, view, view.volume_change, cmap="RdBu_r", norm=scale)
        picture.set_cmap(picture.get_cmap().with_extremes(bad="lime"))  # folds
        bar = axes.figure.colorbar(picture, cax=axes.inset_axes((1.03, 0, 0.05, 1)))
        ticks = [1 / self._widest, 1, self._widest]
        bar.set_ticks(ticks, labels=[f"{tick:.2f}" for tick in ticks])
        bar.minorticks_off()


def _scale(pictures: Sequence[Array]) -> Callable[[Array], Array]:
    """Intensities to [0, 1], leaving out a few outliers."""
    values = np.concatenate([picture.ravel() for picture in pictures]).astype(float)
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.002, 0.998]) if values.size else (0, 1)
    return lambda picture: np.clip(np.nan_to_num((picture - low) / ((high - low) or 1)), 0, 1)


def _convergence(axes: Axes, history: list[dict[str, Any]]) -> None:
    axes.set(title="convergence", xlabel="iteration")
    if not history:
        axes.text(0.5, 0.5, "no iterations", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    for count, (_, run) in enumerate(groupby(history, lambda row: (row["level"], row["beta_v"]))):
        rows = list(run)
        steps = [row["iteration"] for row in rows]
        for colour, name in enumerate(("objective", "residual", "gradient")):
            values = [row[f"{name}_rel"] for row in rows]
            axes.semilogy(steps, values, f"C{colour}.-", ms=3, label=None if count else name)
        if count:
            axes.axvline(steps[0] - 0.5, color="0.85", zorder=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_ylabel("relative to no deformation")
    axes.legend(fontsize="small", frameon=False)
