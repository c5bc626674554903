"""The report's pictures of a view, as bytes of a given size, on scales that all views share."""

from collections.abc import Callable, Sequence

import numpy as np

from parareg.analysis.canvas import Box, resized
from parareg.analysis.mosaic import LEFT_OUT, Slice, overlays
from parareg.analysis.views import View
from parareg.spectral.ranks import Array

WIDEST = 4.0  # The deepest colours stand for this volume change in every run, so that runs compare.

_GRID_LINES = 28
_DARK, _ALIKE = 0.1, 0.5  # a shade that is background, and the least correlation of one contrast
_GOLD, _LIME = np.array([255, 215, 0], "f"), (0, 255, 0)
_BLUE_TO_RED = [(15, 60, 120), (70, 145, 195), (175, 210, 230), (247, 247, 247),
                (248, 190, 160), (210, 95, 75), (120, 10, 35)]  # fmt: skip
_SHADES = np.transpose(
    [np.interp(np.linspace(0, 6, 256), range(7), part) for part in np.transpose(_BLUE_TO_RED)]
).astype(np.uint8)


class Panels:
    """The pictures of some views. With no `deformation`, those that would show it are left out."""

    def __init__(self, views: Sequence[View], *, overlays: bool, deformation: bool = True) -> None:
        self._fixed = _scale([view.fixed for view in views])
        self._moving = _scale([view.warped for view in views])
        self._overlays, self._deformation = overlays or not self._are_alike(views), deformation

    def of(self, view: View, box: Box) -> dict[str, Array]:
        """The pictures, by their titles."""
        fixed = resized(self._fixed(view.fixed), box)
        before, after = (resized(self._moving(each), box) for each in (view.moving, view.warped))
        kind = "overlay" if self._overlays else "residual"
        pictures = {
            "fixed": _bytes(fixed),
            "moving, before": _bytes(before),
            "moving, after": _bytes(after),
            f"{kind}, before": self._compared(fixed, before),
            f"{kind}, after": self._compared(fixed, after),
        }
        if self._deformation:
            pictures["deformed grid"] = _gridded(0.7 * after, view, box)
            pictures["volume, moving over fixed"] = volume_colours(view.volume_change, box)
        return pictures

    def _are_alike(self, views: Sequence[View]) -> bool:
        """Whether the two images have one contrast where both show something."""
        fixed = np.concatenate([self._fixed(view.fixed).ravel() for view in views])
        warped = np.concatenate([self._moving(view.warped).ravel() for view in views])
        shown = (fixed > _DARK) & (warped > _DARK)
        fixed, warped = (
            each[shown] - each[shown].sum() / max(shown.sum(), 1) for each in (fixed, warped)
        )
        return bool(fixed @ warped >= _ALIKE * np.sqrt((fixed @ fixed) * (warped @ warped)))

    def _compared(self, fixed: Array, moving: Array) -> Array:
        if self._overlays:  # Two contrasts have no residual worth showing.
            return _bytes(np.stack([fixed, moving, fixed], axis=-1))
        return _bytes(1 - np.abs(fixed - moving) / 0.7)


def volume_colours(change: Array, box: Box) -> Array:
    """Red where the moving image is larger, blue where it is smaller, and green at folds."""
    logs = np.log(np.where(change > 0, change, 1)) / np.log(WIDEST)
    pixels = _SHADES[_bytes(resized(np.clip(logs, -1, 1), box) / 2 + 0.5)]
    if not (change > 0).all():
        pixels[resized(~(change > 0), box) > 0.05] = _LIME
    return np.asarray(pixels)


def layers(slices: Sequence[Slice], boxes: Sequence[Box]) -> list[tuple[Array, Array, Array]]:
    """Each slice's fixed and warped bytes, and the codes of its overlay, at its box's size."""
    of_fixed = _scale([each.warped if each.fixed is None else each.fixed for each in slices])
    of_warped, pairs = (
        _scale([each.warped for each in slices]),
        list(zip(slices, boxes, strict=True)),
    )
    fixed = [None if s.fixed is None else resized(of_fixed(s.fixed), box) for s, box in pairs]
    warped = [resized(of_warped(each.warped), box) for each, box in pairs]
    found = []
    for target, after, codes in zip(fixed, warped, overlays(fixed, slices, boxes), strict=True):
        before = 0 * after if target is None else target
        codes[(codes == LEFT_OUT) & (np.maximum(before, after) < _DARK)] = 0  # Air needs no mark.
        found.append((_bytes(before), _bytes(after), codes))
    return found


def fitted(size: tuple[float, float], side: int, tallest: float = 1.4) -> tuple[int, int]:
    """The width and the height of a picture in its true proportions, at most `side` pixels wide."""
    height, width = size
    scale = min(side / width, tallest * side / height)
    return max(round(scale * width), 2), max(round(scale * height), 2)


def _gridded(shades: Array, view: View, box: Box) -> Array:
    """A square grid on the moving image, as the deformable map warps it."""
    cover = np.zeros_like(shades)
    for origin in view.origins * _GRID_LINES / max(view.size):
        level = resized(origin, box)
        pixels_away = np.abs(level - np.floor(level) - 0.5) / (np.hypot(*np.gradient(level)) + 1e-9)
        cover = np.maximum(cover, np.clip(0.85 - pixels_away, 0, 0.8))
    return np.asarray((255 * shades * (1 - cover))[..., None] + cover[..., None] * _GOLD, np.uint8)


def _bytes(shades: Array) -> Array:
    return np.asarray(np.clip(shades, 0, 1) * 255 + 0.5).astype(np.uint8)


def _quantile(values: Array, share: float) -> float:
    place = round(share * (len(values) - 1))
    return float(np.partition(values, place)[place])


def _scale(pictures: Sequence[Array]) -> Callable[[Array], Array]:
    """Intensities to [0, 1], leaving out a few outliers."""
    values = np.concatenate([picture.ravel() for picture in pictures]).astype(float)
    values = values[np.isfinite(values)]
    low, high = (_quantile(values, share) for share in (0.002, 0.998)) if values.size else (0, 1)
    return lambda picture: np.clip(np.nan_to_num((picture - low) / ((high - low) or 1)), 0, 1)
