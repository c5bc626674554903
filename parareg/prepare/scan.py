"""An input image made ready for matching: intensities in [0, 1], and a known background."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parareg.analysis.points import transform
from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.settings.tuning import intensities as tuning
from parareg.spectral.field import Field, Shape
from parareg.spectral.ranks import Array, extent, quantiles, reduce, total

_DECILES = [i / 10 for i in range(1, 10)]


@dataclass(frozen=True)
class Scan:
    """Every method is collective."""

    geometry: Geometry
    values: Field
    background: float  # on the scale of `values`
    mask: "Mask | None" = None

    @classmethod
    def of(
        cls, name: str, raw: Field, geometry: Geometry, dtype: np.dtype[np.floating], *, clip: bool
    ) -> "Scan":
        """Scale an image to its range, or with `clip` to its content's range less outliers."""
        comm = raw.layout.comm
        wide = np.result_type(raw.values.dtype, np.float32).itemsize > 4
        values = raw.values.astype(np.float64 if wide else dtype)
        finite = np.isfinite(values)
        low, high = extent(comm, values if finite.all() else values[finite])
        if low > high:
            raise InputError(f"{name} holds only NaN; check how the file was made")
        if low == high:
            raise InputError(
                f"{name} is constant (every value is {low:g}), so there is nothing to match; "
                "check that it is the right file"
            )
        background = _rim_median(Field(raw.layout, values))
        if clip:
            content = np.sort(values[finite & (values != background)])
            ends = quantiles(comm, content, [tuning.OUTLIERS, 1 - tuning.OUTLIERS]).tolist()
            ends += [] if background is None else [background]
            if min(ends) < max(ends):
                low, high = min(ends), max(ends)
        fill = low if background is None else background
        values[~finite] = fill
        np.clip(values, low, high, out=values)
        values -= low
        values /= high - low
        scaled = Field(raw.layout, values.astype(dtype, copy=False))
        return cls(geometry, scaled, (fill - low) / (high - low))

    @cached_property
    def foreground(self) -> Field:
        """Where the image differs clearly from its background."""
        distinct = np.abs(self.values.values - self.background) > tuning.FOREGROUND_CONTRAST
        return Field(self.values.layout, distinct.view(np.uint8))

    @cached_property
    def is_cut_off(self) -> bool:
        """Whether the content reaches the border, so that what lies beyond is not known."""
        comm, rim = self.values.layout.comm, _rim(self.foreground)
        return total(comm, rim) > tuning.CUT_OFF_RIM * total(comm, rim.size)

    @cached_property
    def own_box(self) -> Array:
        """The foreground's box on this image's own grid."""
        box = self.foreground_box(np.eye(self.geometry.ndim + 1), self.geometry.shape)
        assert box is not None  # scaling to [0, 1] leaves some voxel far from the background
        return box

    def foreground_box(self, matrix: Array, shape: Shape) -> Array | None:
        """The (2, d) first and last cells of a grid that the foreground, less strays, reaches.

        `matrix` takes this image's indices to that grid's. None if the foreground misses it.
        """
        layout = self.values.layout
        counts = np.zeros((len(shape), max(shape)))
        start = np.array([[side.start] for side in layout.box])
        for rows in layout.row_chunks():
            own = np.array(np.nonzero(self.foreground.values[rows])) + start
            own[0] += rows.start
            cells = np.rint(transform(matrix, own)).astype(np.intp)
            cells = cells[:, ((cells >= 0) & (cells < np.c_[list(shape)])).all(axis=0)]
            counts += [np.bincount(index, minlength=max(shape)) for index in cells]
        before = np.cumsum(reduce(layout.comm, counts), axis=1)
        count = before[0, -1]
        if count == 0:
            return None
        return np.array(
            [(before <= tuning.STRAY * count).sum(1), (before < (1 - tuning.STRAY) * count).sum(1)]
        )

    def content_deciles(self) -> Array:
        """The spread of the foreground's intensities."""
        content = np.sort(self.values.values[self.foreground.values > 0])
        return quantiles(self.values.layout.comm, content, _DECILES)


@dataclass(frozen=True)
class Mask:
    """1 where an image counts and 0 elsewhere, on a grid of its own."""

    geometry: Geometry
    values: Field

    @classmethod
    def of(cls, name: str, raw: Field, geometry: Geometry) -> "Mask":
        """Every voxel but those of 0 and NaN. Collective."""
        inside = (raw.values != 0) & ~np.isnan(raw.values)
        if total(raw.layout.comm, inside) == 0:
            raise InputError(f"{name} is an empty mask; mark where the image counts, with 1")
        return cls(geometry, Field(raw.layout, inside.astype(np.uint8)))


def with_dark_background(bright: Scan, dark: Scan) -> tuple[Scan, str]:
    """`bright` made comparable with `dark`, and what was done. Collective.

    It is either a negative, or the same contrast with its background painted over: whichever
    makes the two foregrounds' intensities more alike.
    """
    layout, values = bright.values.layout, bright.values.values
    negative = replace(bright, values=Field(layout, 1 - values), background=1 - bright.background)
    candidates = [(negative, "its contrast was inverted")]
    painted = np.where(np.abs(values - bright.background) < 1e-3, np.nan, values)
    low, high = extent(layout.comm, painted[~np.isnan(painted)])
    if low < high:
        blanked = Scan.of("", Field(layout, painted), bright.geometry, values.dtype, clip=True)
        blanked = replace(blanked, mask=bright.mask)
        candidates.append((blanked, "that background was made dark"))
    wanted = dark.content_deciles()
    return min(candidates, key=lambda each: np.abs(each[0].content_deciles() - wanted).sum())


def background_of(image: Field) -> float:
    """The median value on the border, or the least of all if the border is NaN. Collective."""
    if (median := _rim_median(image)) is not None:
        return median
    low, high = extent(image.layout.comm, image.values[np.isfinite(image.values)])
    return low if low <= high else 0.0


def _rim_median(image: Field) -> float | None:
    comm, rim = image.layout.comm, _rim(image)
    known = np.sort(rim[np.isfinite(rim)]).astype(np.result_type(rim.dtype, np.float32))
    bordered = total(comm, known.size) > total(comm, rim.size) / 2
    return float(quantiles(comm, known, [0.5])[0]) if bordered else None


def _rim(field: Field) -> Array:
    """This rank's values on the faces of the grid."""
    faces = [np.empty(0, field.values.dtype)]
    for axis, (index, size) in enumerate(
        zip(field.layout.indices(), field.layout.shape, strict=True)
    ):
        faces.append(field.values.compress((index == 0) | (index == size - 1), axis).ravel())
    return np.concatenate(faces)
