"""Several 2D results side by side: the deformed grid above, a colour map below."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

import parareg
from parareg.analysis.views import View
from parareg.results.reporting import views_of

_GRID_LINES = 28


def draw(
    results: dict[str, parareg.Result],
    path: Path,
    quantity: str,
    values_of: Callable[[View], np.ndarray],
    *,
    silhouette: bool = False,
    **style: Any,
) -> None:
    """Draw on rank 0, with one colour scale. `silhouette` hides an image that is not ours."""
    views = [
        view for r in results.values() for view in views_of(r.pair_map, r.pair.fixed, r.pair.moving)
    ]
    if not views:
        return
    height, width = views[0].size
    figure = Figure((2.4 * len(views) + 1, 4.8 * height / width + 0.6), layout="constrained")
    above, below = figure.subplots(2, len(views), subplot_kw={"xticks": [], "yticks": []})
    for title, view, top, bottom in zip(results, views, above, below, strict=True):
        shades = view.warped / view.warped.max()
        show(top, view, 0.5 * (shades > 0.1) if silhouette else shades, cmap="gray", vmax=1.4)
        draw_grid(top, view)
        top.set_title(title, size="medium")
        picture = show(bottom, view, values_of(view), **style)
    figure.colorbar(picture, ax=below, label=quantity)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"\nWrote {path}")


def show(axes: Axes, view: View, values: np.ndarray, **style: Any) -> AxesImage:
    """Draw a picture in the view's true proportions."""
    return axes.imshow(values, extent=(0, view.size[1], view.size[0], 0), **style)


def draw_grid(axes: Axes, view: View) -> None:
    """A square grid on the moving image, as the deformable map carries it."""
    step = max(view.size) / _GRID_LINES
    down, across = (
        (np.arange(count) + 0.5) * side / count
        for count, side in zip(view.fixed.shape, view.size, strict=True)
    )
    for origin in view.origins:
        levels = step * (np.arange(origin.min() // step, origin.max() // step + 1) + 0.5)
        axes.contour(across, down, origin, levels, colors="gold", linewidths=0.5, linestyles="-")
