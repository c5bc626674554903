"""A DICOM series of slices, as a volume or a time series. A rank decodes its own slices."""

from collections.abc import Iterator, Sequence
from math import floor
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.images.dicom.files import Slice, require_slices
from parareg.io.images.dicom.pixels import common_type, digest, values_of
from parareg.io.images.dicom.stacks import Stack, stacked
from parareg.io.images.dicom.times import frame_seconds
from parareg.io.nifti_header import geometry_at
from parareg.io.source import Legend, Source, Wanted, check_shape
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array


def open_volume(name: Path, slices: list[Slice], wanted: Wanted) -> Source:
    """The slices of one series, ordered in space and time."""
    require_slices(slices)
    notes: list[str] = []
    stack = stacked(name, slices, digest, notes)
    if "ModalityLUTSequence" in slices[0].header:
        notes.append(f"{name} has a modality lookup table, which is not applied to its values")
    first, depth = stack.slices[0][0], stack.shape[2]
    check_shape(name, stack.shape)
    placement = stack.placement
    if first.pixel is None and wanted.spacing is not None:
        placement = placement @ np.diag([*_given_sides(name, wanted.spacing, depth), 1])
    geometry = geometry_at(stack.shape, placement)
    as_shown = not wanted.labels
    samples = first.samples if as_shown or first.header.get("SamplesPerPixel") == 3 else ()
    dtype = common_type([each for frame in stack.slices for each in frame])

    def blocks(box: Box, frames: Sequence[int]) -> Iterator[Array]:
        sides = iter(box)
        *across, span = [slice(0, 1) if size == 1 else next(sides) for size in stack.shape]
        for frame in frames:
            if stack.places is None:
                planes = list(values_of(stack.slices[frame][span], dtype, as_shown=as_shown))
            else:
                planes = _interpolated(stack, frame, span, dtype, nearest=wanted.labels)
            block = np.stack(planes, axis=-3).swapaxes(-1, -3)[(..., *across, slice(None))]
            yield block.reshape(*block.shape[:-3], *(side.stop - side.start for side in box))

    count = len(stack.slices) * len(stack.slices[0])
    return Source(
        geometry,
        blocks,
        len(stack.slices),
        slab_axis=geometry.ndim - 1,
        frame_seconds=frame_seconds([frame[0].moment for frame in stack.slices], first.tags),
        warnings=notes,
        legend=Legend(samples=samples),
        format=f"DICOM {first.described(count)}",
        sized_by="its header" if first.pixel else None if wanted.spacing is None else "--spacing",
    )


def _given_sides(name: Path, spacing: Any, depth: int) -> list[float]:
    """The pixel's sides from `spacing`, for a file with none. The slices' places stay."""
    sides = np.array(spacing, float).ravel()
    if len(sides) not in (1, 2 + (depth > 1)) or not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(f"the spacing of {name} must be a number above 0 per axis, not {spacing}")
    return [*np.resize(sides, 2).tolist(), 1.0]


def _interpolated(
    stack: Stack, frame: int, span: slice, dtype: np.dtype[Any] | None, *, nearest: bool
) -> list[Array]:
    """Planes of the square grid, each from the two slices around it."""
    assert stack.places is not None
    count = len(stack.places)
    among = np.interp(np.arange(span.start, span.stop), stack.places[:, 2], np.arange(count))
    among = np.rint(among) if nearest else among.round(4)
    needed = range(floor(among[0]), min(floor(among[-1]) + 2, count))
    read = values_of([stack.slices[frame][k] for k in needed], dtype, as_shown=not nearest)
    shifted = {
        k: _shifted(values, stack.places[k, 1::-1], stack.shape[1::-1], nearest=nearest)
        for k, values in zip(needed, read, strict=True)
    }
    return [
        _blend(shifted[floor(k)], shifted[floor(k) + 1], k % 1) if k % 1 else shifted[floor(k)]
        for k in among.tolist()
    ]


def _shifted(values: Array, start: Array, shape: Sequence[int], *, nearest: bool) -> Array:
    """A slice on a larger plane, from index `start`. Around it is the median of its border."""
    edges = (values[..., 0, :], values[..., -1, :], values[..., 0], values[..., -1])
    rim = np.sort(np.concatenate(edges, axis=-1), axis=-1)
    fill = (
        np.zeros_like(rim[..., :1, None]) if nearest else rim[..., rim.shape[-1] // 2, None, None]
    )
    for axis, offset, size in zip((-2, -1), start.round(4).tolist(), shape, strict=True):
        offset, own = round(offset) if nearest else offset, values.shape[axis]
        before = np.arange(size) + floor(-offset)
        low, high = (values.take(before + step, axis, mode="clip") for step in (0, 1))
        is_outside = np.abs(np.arange(size) - offset - (own - 1) / 2) > own / 2
        values = _blend(low, high, -offset % 1) if offset % 1 else low
        values = np.where(is_outside[:, None] if axis == -2 else is_outside, fill, values)
    return values


def _blend(low: Array, high: Array, share: float) -> Array:
    """In the slices' own type, so that all planes have one."""
    mixed = (1 - share) * low.astype(float) + share * high
    return np.asarray(mixed if low.dtype.kind == "f" else np.rint(mixed), low.dtype)
