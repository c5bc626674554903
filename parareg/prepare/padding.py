"""Padding: a constant fill outside a scanner's circle of view, or in a turned picture's corners.

A plain background is constant too. What tells padding from it is the shape that it leaves free,
an ellipse or a polygon too exact for anatomy, and that something unlike it lies just inside.
"""

from itertools import combinations
from math import ceil
from typing import NamedTuple

import numpy as np

from parareg.settings.tuning import intensities as tuning
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, reduce


class Padding(NamedTuple):
    """1 on the fill and the seam where it blends in; and the local cells just inside that."""

    cells: Field
    rim: Array


def padding_of(image: Field, *, lossy: bool) -> Padding | None:
    """A floating image's padding, if any. A `lossy` one may ring along its edge. Collective."""
    layout = image.layout
    corners = _sparse(image, [np.array([0, size - 1]) for size in layout.shape]).ravel()
    kinds, counts = np.unique(corners, return_counts=True)
    if 2 * counts.max() < corners.size:
        return None
    fill = kinds[counts.argmax()]
    sections = [_sparse(image, indices) for indices in _middle_planes(layout.shape)]
    known = np.concatenate([each[np.isfinite(each)] for each in sections] or [np.empty(0)])
    if not known.size:
        return None
    for tolerance in (0.0, tuning.RINGING * float(np.ptp(known)))[: 1 + lossy]:
        views = [_view(_is_fill(each, fill, tolerance)) for each in sections]
        if _is_padded(sections, views, fill if np.isfinite(fill) else known.min()):
            rows = Field(layout, _is_fill(image.values, fill, tolerance))
            rows = rows.redistribute(Layout.slabs(layout.comm, layout.shape))
            outside = Field(rows.layout, ~_view(rows.values)).redistribute(layout)
            cells = _grown(outside, tuning.SEAM)
            return Padding(cells, _grown(cells, 1).values & ~cells.values)
    return None


def _is_padded(sections: list[Array], views: list[Array], fill: float) -> bool:
    """Judge by planes through the image, and the part of each that the fill leaves free."""
    filled = [pair for pair in zip(sections, views, strict=True) if not pair[1].all()]
    if not filled or not all(view.any() for view in views):
        return False
    inside = np.concatenate([plane[_shrunk(view, tuning.SEAM)] for plane, view in filled])
    rim = np.concatenate([plane[_outline(_shrunk(view, tuning.SEAM))] for plane, view in filled])
    inside, rim = inside[np.isfinite(inside)], rim[np.isfinite(rim)]
    if not rim.size or inside.min() == inside.max():
        return False
    low, high = inside.min(), inside.max()
    distinct = tuning.FOREGROUND_CONTRAST * (high - low)
    if np.mean(np.abs(rim - fill) > distinct) < tuning.UNLIKE_FILL:
        return False  # the fill continues the background, and does no harm
    # No scanner measures such a value, so the view need not reach the image's sides.
    usual = np.sort(rim)[rim.size // 2]  # np.median imports numpy.ma: slow
    plain = np.mean(np.abs(rim - usual) < distinct / 2) > tuning.PLAIN_RIM
    gap = distinct if plain else (high - low) / 2
    sentinel = fill + gap < low < 0 or fill > 2 * high - low
    # An exact box that cuts through tissue is a crop, however widely it is padded.
    boxed = not plain and all(_is_box(view) and _is_framed(view) for _, view in filled)
    if not (sentinel or boxed or any(_spans(view) and _is_framed(view) for _, view in filled)):
        return False
    outlines = [np.argwhere(_outline(view)).astype(float) for _, view in filled]
    return all(_is_ellipse(each) or _is_polygon(each) for each in outlines)


def _is_fill(values: Array, fill: float, tolerance: float) -> Array:
    if not np.isfinite(fill):
        return np.asarray(~np.isfinite(values))
    return np.asarray(np.abs(values - fill) <= tolerance if tolerance else values == fill)


def _view(is_fill: Array) -> Array:
    """Each row from its first other value to its last, since a view may hold the fill's too."""
    before = np.logical_and.accumulate(is_fill, axis=-1)
    after = np.logical_and.accumulate(is_fill[..., ::-1], axis=-1)[..., ::-1]
    return np.asarray(~(before | after))


def _spans(view: Array) -> bool:
    """Whether it reaches from one side of the plane to the other."""
    return any(view.any(axis).mean() > tuning.SPANNING for axis in (0, 1))


def _is_framed(view: Array) -> bool:
    """Whether the fill takes most corners, as the background of a cropped organ does not."""
    return bool(view[np.ix_((0, -1), (0, -1))].sum() <= 1)


def _is_box(view: Array) -> bool:
    return bool(view.sum() == view.any(0).sum() * view.any(1).sum())


def _is_ellipse(points: Array) -> bool:
    if len(points) < tuning.SHORTEST_OUTLINE:
        return False
    x, y = (points - points.mean(axis=0)).T
    terms = np.stack([x * x, x * y, y * y, x, y], axis=-1)
    a, b, c, d, e = conic = np.linalg.lstsq(terms, np.ones(len(x)))[0]
    slopes = np.hypot(2 * a * x + b * y + d, b * x + 2 * c * y + e)
    near = np.abs(terms @ conic - 1) < tuning.ROUND_OUTLINE * slopes
    return bool(b * b < 4 * a * c and near.mean() > tuning.EXACT_SHARE)


def _is_polygon(points: Array) -> bool:
    """Whether a few of the lines that touch the outline hold nearly all of it."""
    angles = np.radians(np.arange(0, 360, 0.5))
    depths = np.stack([np.cos(angles), np.sin(angles)], axis=-1) @ points.T
    on_line = depths > depths.max(axis=1, keepdims=True) - tuning.STRAIGHT_OUTLINE
    for _ in range(tuning.MOST_SIDES):
        on_line = on_line[:, ~on_line[on_line.sum(axis=1).argmax()]]
    return bool(on_line.shape[1] <= (1 - tuning.EXACT_SHARE) * len(points))


def _outline(view: Array) -> Array:
    """The view's cells that touch the fill."""
    return np.asarray(view & ~_shrunk(view, 1))


def _shrunk(view: Array, steps: int) -> Array:
    for _ in range(steps):
        wide = np.pad(view, 1, "edge")
        view = view & wide[:-2, 1:-1] & wide[2:, 1:-1] & wide[1:-1, :-2] & wide[1:-1, 2:]
    return view


def _grown(cells: Field, steps: int) -> Field:
    layout = cells.layout
    if not (values := cells.fetch(layout.indices(steps))).size:
        return cells
    for axis, size in enumerate(layout.local_shape):
        lines = np.moveaxis(values, axis, 0)
        values = np.moveaxis(
            np.any([lines[i : i + size] for i in range(2 * steps + 1)], 0), 0, axis
        )
    return Field(layout, np.ascontiguousarray(values))


def _middle_planes(shape: tuple[int, ...]) -> list[list[Array]]:
    """Per plane, the indices on each axis. One too thin to show a shape is left out."""
    return [
        [
            np.arange(0, size, ceil(size / tuning.SECTION_CELLS))
            if axis in kept
            else np.r_[size // 2]
            for axis, size in enumerate(shape)
        ]
        for kept in combinations(range(len(shape)), 2)
        if min(shape[axis] for axis in kept) >= tuning.THINNEST_SECTION
    ]


def _sparse(image: Field, indices: list[Array]) -> Array:
    """The values at a product of indices, on every rank, without the axes of length 1."""
    boxes = list(zip(indices, image.layout.box, strict=True))
    own = [(index >= side.start) & (index < side.stop) for index, side in boxes]
    local = [index[ours] - side.start for (index, side), ours in zip(boxes, own, strict=True)]
    values = np.zeros([len(index) for index in indices])
    values[np.ix_(*own)] = image.values[np.ix_(*local)]
    return reduce(image.layout.comm, values).squeeze()
