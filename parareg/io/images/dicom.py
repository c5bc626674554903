"""The reader of DICOM files and folders, through the optional pydicom. A rank decodes its own."""

import hashlib
import logging
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import floor
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.images.dicom_files import Slice, read_file, require_slices, slices_in
from parareg.io.images.dicom_stacks import Stack, series_of, stacked
from parareg.io.images.handler import Handler
from parareg.io.nifti_header import geometry_at
from parareg.io.source import (
    Legend,
    SeveralImagesError,
    Source,
    Wanted,
    check_shape,
    from_extra,
    reading,
    sized,
)
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array


class Dicom(Handler):
    """DICOM is read, and never written."""

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open one file, of one frame or many."""
        return open_series(path, [path], wanted)


def open_series(name: Path, files: Sequence[Path], wanted: Wanted) -> Source:
    """The one series among some files, or the one that `wanted` names by its number or its UID."""
    logging.getLogger("pydicom").disabled = True  # it repeats there what it raises
    found: list[Slice] = []
    for file in files:
        with reading(file):
            found += slices_in(file)
    notes: list[str] = []
    with warnings.catch_warnings(action="ignore"):
        chosen = _chosen(name, series_of(found), wanted.part)
        require_slices(chosen[0])
        stack = stacked(name, chosen, _digest, notes)
    first, depth = stack.slices[0][0], stack.shape[2]
    check_shape(name, stack.shape)
    placement = stack.placement
    if first.pixel is None and wanted.spacing is not None:
        placement = placement @ np.diag([*_given_sides(name, wanted.spacing, depth), 1])
    geometry = geometry_at(stack.shape, placement)
    as_shown = not wanted.labels
    samples = first.samples if as_shown or first.header.get("SamplesPerPixel") == 3 else ()
    dtype = _common_type([each for frame in stack.slices for each in frame])

    def blocks(box: Box, frames: Sequence[int]) -> Iterator[Array]:
        sides = iter(box)
        *across, span = [slice(0, 1) if size == 1 else next(sides) for size in stack.shape]
        for frame in frames:
            if stack.places is None:
                planes = list(_values(stack.slices[frame][span], dtype, as_shown=as_shown))
            else:
                planes = _interpolated(stack, frame, span, dtype, nearest=wanted.labels)
            block = np.stack(planes, axis=-3).swapaxes(-1, -3)[(..., *across, slice(None))]
            yield block.reshape(*block.shape[:-3], *(side.stop - side.start for side in box))

    times = [frame[0].seconds or 0.0 for frame in stack.slices]
    return Source(
        geometry,
        blocks,
        len(stack.slices),
        slab_axis=geometry.ndim - 1,
        frame_seconds=(times[-1] - times[0]) / max(len(times) - 1, 1) or None,
        warnings=notes,
        legend=Legend(samples=samples),
        format=f"DICOM {_described([each for frame in stack.slices for each in frame])}",
        sized_by="its header" if first.pixel else None if wanted.spacing is None else "--spacing",
    )


def _chosen(name: Path, series: dict[str, list[Slice]], part: str) -> list[Slice]:
    if not series:
        raise InputError(f"{name} is DICOM, but holds no image; give a folder of slices")
    named = {
        key: slices
        for key, slices in series.items()
        if part in ("", key, key.partition(".")[0], slices[0].header.get("SeriesInstanceUID"))
    }
    if len(named) == 1:
        return named.popitem()[1]
    parts = {f"{name}:/{key}": _described(slices) for key, slices in (named or series).items()}
    problem = f"holds {len(named)} DICOM series" if named else f"has no DICOM series {part!r}"
    raise SeveralImagesError.of(f"{name} {problem}", parts)


def _described(slices: list[Slice]) -> str:
    first = slices[0]
    words = [first.header.get("Modality"), first.header.get("SeriesDescription"), *first.contrast]
    title = "".join(c for c in " ".join(str(word) for word in words if word) if c.isprintable())
    count = f"{len(slices)} slice{'s' * (len(slices) > 1)} of {sized(first.size)}"
    return f"{title[:80]}, {count}".lstrip(", ")


def _given_sides(name: Path, spacing: Any, depth: int) -> list[float]:
    """The pixel's sides from `spacing`, for a file with none. The slices' places stay."""
    sides = np.array(spacing, float).ravel()
    if len(sides) not in (1, 2 + (depth > 1)) or not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(f"the spacing of {name} must be a number above 0 per axis, not {spacing}")
    return [*np.resize(sides, 2).tolist(), 1.0]


def _digest(each: Slice) -> bytes:
    return hashlib.sha256(next(_values([each], None, as_shown=False)).tobytes()).digest()


def _common_type(slices: list[Slice]) -> np.dtype[Any] | None:
    """The narrowest type for all rescaled values, as in ITK; None if none is rescaled."""
    scalings = {each.scaling for each in slices}
    if scalings == {(1, 0)} or slices[0].samples:
        return None
    header = slices[0].header
    if "PixelData" not in header or any(number % 1 for pair in scalings for number in pair):
        return np.dtype(np.float64)
    span = 2 ** min(int(header.BitsStored), 64)
    stored = (-span // 2, span // 2 - 1) if header.PixelRepresentation else (0, span - 1)
    ends = [slope * end + intercept for slope, intercept in scalings for end in stored]
    kinds = [np.iinfo(f"{'i' if min(ends) < 0 else 'u'}{size}") for size in (1, 2, 4)]
    fitting = (kind.dtype for kind in kinds if kind.min <= min(ends) and max(ends) <= kind.max)
    return next(fitting, np.dtype(np.float64))


def _values(slices: list[Slice], dtype: np.dtype[Any] | None, *, as_shown: bool) -> Iterator[Array]:
    """Each slice as (row, column), with any colours first."""
    by_file: dict[Path, list[Slice]] = defaultdict(list)
    for each in slices:
        by_file[each.path].append(each)
    decoded: dict[Slice, Array] = {}
    for each in slices:
        if each not in decoded:
            with reading(each.path), warnings.catch_warnings(action="ignore"):
                own = by_file[each.path]
                decoded |= zip(own, _decoded(own, as_shown=as_shown), strict=True)
        values, (slope, intercept) = decoded.pop(each), each.scaling
        yield values if dtype is None else (values * np.float64(slope) + intercept).astype(dtype)


def _decoded(slices: list[Slice], *, as_shown: bool) -> Iterator[Array]:
    """Some frames of one file."""
    path, header = slices[0].path, slices[0].header
    pixels = from_extra("pydicom.pixels", "dicom", f"reading {path}")
    syntax, shown = header.file_meta.TransferSyntaxUID, header.get("PhotometricInterpretation")
    try:
        is_known = pixels.get_decoder(syntax).is_available
    except NotImplementedError:
        is_known = False
    if not is_known:
        raise InputError(
            f"{path} is compressed as {syntax.name}, for which no decoder is installed; "
            "install the extra parareg[dicom], or export it without compression"
        )
    # From a path, pydicom reads only the frames that are asked for, but not from every file.
    is_large = (
        (header.get("NumberOfFrames") or 1) != 1 and header.preamble and not syntax.is_deflated
    )
    dataset = path if is_large else read_file(path)
    for values in pixels.iter_pixels(dataset, indices=[each.frame for each in slices]):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if as_shown and shown == "PALETTE COLOR":
            values = pixels.apply_color_lut(values, header)[..., :3]
        elif as_shown and shown == "MONOCHROME1" and values.dtype.kind in "iu":  # 0 is white
            values = ~values if values.dtype.kind == "i" else 2**header.BitsStored - 1 - values
        if values.shape[1::-1] != slices[0].size:
            raise ValueError("its pixels have another size than its header says")
        yield np.moveaxis(values, -1, 0) if values.ndim == 3 else values


def _interpolated(
    stack: Stack, frame: int, span: slice, dtype: np.dtype[Any] | None, *, nearest: bool
) -> list[Array]:
    """Planes of the square grid, each from the two slices around it."""
    assert stack.places is not None
    count = len(stack.places)
    among = np.interp(np.arange(span.start, span.stop), stack.places[:, 2], np.arange(count))
    among = np.rint(among) if nearest else among.round(4)
    needed = range(floor(among[0]), min(floor(among[-1]) + 2, count))
    read = _values([stack.slices[frame][k] for k in needed], dtype, as_shown=not nearest)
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
