"""An input image made ready for matching: intensities in [0, 1], and a known background."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parareg.analysis.points import lattice, tabulate
from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.prepare import _counts
from parareg.prepare.padding import padding_of
from parareg.settings.tuning import intensities as tuning
from parareg.spectral.field import Field, Shape
from parareg.spectral.ranks import Array, Comm, extent, quantiles, reduce, total
from parareg.spectral.sampler import Sampler

_DECILES = [i / 10 for i in range(1, 10)]


@dataclass(frozen=True)
class Scan:
    """Every method is collective."""

    geometry: Geometry
    values: Field
    background: float  # on the scale of `values`
    mask: "Mask | None" = None
    has_background: bool = True  # or else tissue fills the view, and `background` is its median
    hidden: Field | None = None  # True under padding that cuts content off
    limits: tuple[float, float] = (0.0, 1.0)  # the image's own values that became 0 and 1

    @classmethod
    def of(
        cls,
        name: str,
        raw: Field,
        geometry: Geometry,
        dtype: np.dtype[np.floating],
        *,
        clip: bool,
        unpad: bool = True,
    ) -> "Scan":
        """Scale an image to its range, or with `clip` to its content's range less outliers.

        With `clip` and `unpad`, padding becomes background, and is masked if it cuts content off.
        """
        comm = raw.layout.comm
        wide = np.result_type(raw.values.dtype, np.float32).itemsize > 4
        values = raw.values.astype(np.float64 if wide else dtype)
        image, lossy = Field(raw.layout, values), geometry.kind == "picture"
        padding = padding_of(image, lossy=lossy) if clip and unpad else None
        if padding:
            values[padding.cells.values] = np.nan
        low, high = extent(comm, values)
        finite = None if np.isfinite([low, high]).all() else np.isfinite(values)
        if finite is not None:
            low, high = extent(comm, values[finite])
        if low > high:
            raise InputError(f"{name} holds only NaN; check how the file was made")
        if low == high:
            raise InputError(
                f"{name} is constant (every value is {low:g}), so there is nothing to match; "
                "check that it is the right file"
            )
        background: float | None
        if padding:
            rim = np.concatenate([values[padding.rim], _rim(image)])
            background = _median(comm, rim[np.isfinite(rim)])
        else:
            background = _rim_median(image)
        if clip:
            content = values != background
            ends = _ends(comm, values[content if finite is None else content & finite])
            ends += [] if background is None else [background]
            if min(ends) < max(ends):
                low, high = min(ends), max(ends)
        fill = low if background is None else background
        if finite is not None:
            values[~finite] = fill
        np.clip(values, low, high, out=values)
        values -= low
        values /= high - low
        scaled = Field(raw.layout, values.astype(dtype, copy=False))
        scan = cls(geometry, scaled, (fill - low) / (high - low), limits=(low, high))
        edge = scaled.values[padding.rim] if padding else _rim(scaled)
        distinct = np.abs(edge - scan.background) > tuning.FOREGROUND_CONTRAST
        plain = total(comm, ~distinct) > tuning.PLAIN_RIM * total(comm, edge.size)
        if padding and _holds_content(comm, distinct):
            view = Field(raw.layout, (~padding.cells.values).view(np.uint8))
            scan = replace(scan, mask=Mask(geometry, view), hidden=padding.cells)
        return replace(scan, has_background=plain)

    def masked(self, mask: "Mask") -> "Scan":
        """The same image, counting only where it did and where `mask` says too."""
        if self.mask is None:
            return replace(self, mask=mask)
        own, sample = self.mask.values, Sampler(mask.values, "nearest")
        to_mask = np.linalg.inv(mask.geometry.matrix) @ self.mask.geometry.matrix
        both = tabulate(own.layout, lambda rows: sample(lattice(own.layout, to_mask, rows)), "u1")
        return replace(
            self, mask=replace(self.mask, values=Field(own.layout, both.values & own.values))
        )

    @cached_property
    def foreground(self) -> Field:
        """Where the image differs clearly from its background."""
        values = self.values.values

        def distinct(rows: slice) -> Array:
            return np.asarray(np.abs(values[rows] - self.background) > tuning.FOREGROUND_CONTRAST)

        return tabulate(self.values.layout, distinct, np.uint8)

    @cached_property
    def is_cut_off(self) -> bool:
        """Whether the content reaches the border, so that what lies beyond is not known."""
        return _holds_content(self.values.layout.comm, _rim(self.foreground))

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
        return _box(self.foreground, matrix, shape)

    def counting_box(self, content: Array) -> Array:
        """A box of the content, less what lies beyond the mask's, unless that leaves too little."""
        if self.mask is None:
            return content
        to_own = np.linalg.inv(self.geometry.matrix) @ self.mask.geometry.matrix
        masked = _box(self.mask.values, to_own, self.geometry.shape)
        if masked is None:
            return content
        box = np.array([np.maximum(content[0], masked[0]), np.minimum(content[1], masked[1])])
        return box if (box[1] > box[0]).all() else content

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
    negative = replace(negative, limits=bright.limits[::-1])
    candidates = [(negative, "its contrast was inverted")]
    painted = np.where(np.abs(values - bright.background) < 1e-3, np.nan, values)
    low, high = extent(layout.comm, painted[~np.isnan(painted)])
    if low < high:
        blanked = Scan.of(
            "", Field(layout, painted), bright.geometry, values.dtype, clip=True, unpad=False
        )
        blanked = replace(blanked, mask=bright.mask, hidden=bright.hidden, limits=bright.limits)
        candidates.append((blanked, "that background was made dark"))
    wanted = dark.content_deciles()
    return min(candidates, key=lambda each: np.abs(each[0].content_deciles() - wanted).sum())


def background_of(image: Field) -> float:
    """The median value on the border, or NaN if most of the border has none. Collective."""
    median = _rim_median(image)
    return np.nan if median is None else median


def _box(marked: Field, matrix: Array, shape: Shape) -> Array | None:
    layout = marked.layout
    flat = 3 - len(shape)
    placed, counts = np.zeros((3, 4)), np.zeros((3, max(shape)), np.longlong)
    placed[flat:, flat:] = matrix[:-1]
    start = [0] * flat + [side.start for side in layout.box]
    _counts.count_cells(
        np.ascontiguousarray(marked.values[(None,) * flat]),
        start,
        placed,
        [1] * flat + list(shape),
        counts,
    )
    before = np.cumsum(reduce(layout.comm, counts[flat:]), axis=1)
    count = before[0, -1]
    if count == 0:
        return None
    return np.array(
        [(before <= tuning.STRAY * count).sum(1), (before < (1 - tuning.STRAY) * count).sum(1)]
    )


def _rim_median(image: Field) -> float | None:
    comm, rim = image.layout.comm, _rim(image)
    known = rim[np.isfinite(rim)]
    return _median(comm, known) if total(comm, known.size) > total(comm, rim.size) / 2 else None


def _median(comm: Comm, values: Array) -> float:
    ordered = np.sort(values.astype(np.result_type(values.dtype, np.float32)))
    return float(quantiles(comm, ordered, [0.5])[0])


def _ends(comm: Comm, content: Array) -> list[float]:
    """The range of the content less its outliers. It is put in order, in place."""
    content.sort()
    return list(quantiles(comm, content, [tuning.OUTLIERS, 1 - tuning.OUTLIERS]).tolist())


def _holds_content(comm: Comm, rim: Array) -> bool:
    """Whether more of a rim is foreground than strays would be."""
    return total(comm, rim) > tuning.CUT_OFF_RIM * total(comm, rim.size)


def _rim(field: Field) -> Array:
    """This rank's values on the faces of the grid."""
    faces = [np.empty(0, field.values.dtype)]
    for axis, (index, size) in enumerate(
        zip(field.layout.indices(), field.layout.shape, strict=True)
    ):
        ends = np.flatnonzero((index == 0) | (index == size - 1))
        faces += [np.moveaxis(field.values, axis, 0)[end].ravel() for end in ends]
    return np.concatenate(faces)
