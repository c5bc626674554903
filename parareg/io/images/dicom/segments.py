"""DICOM segmentations, which keep a frame for each segment and slice that is not empty."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.images.dicom.files import Slice
from parareg.io.images.dicom.pixels import decoded
from parareg.io.images.dicom.stacks import axes_of
from parareg.io.images.dicom.tags import printable
from parareg.io.nifti_header import geometry_at
from parareg.io.source import Legend, Source, Wanted, channel_names, check_shape
from parareg.spectral.field import Box
from parareg.spectral.ranks import Array

_KINDS = ("BINARY", "FRACTIONAL", "LABELMAP")
_NEGLIGIBLE = 0.05  # A frame that lies this share of a voxel off the grid is taken to lie on it.


def open_segments(slices: list[Slice], wanted: Wanted) -> Source:
    """A label map of the segments' numbers; or a channel per segment, if that would lose any."""
    path, header = slices[0].path, slices[0].header
    if (kind := header.get("SegmentationType")) not in _KINDS:
        raise InputError(
            f"{path} is a segmentation of the type {printable(kind)}, which is not read; "
            "export it as a label map"
        )
    names = {
        int(each.SegmentNumber): printable(each.get("SegmentLabel") or each.SegmentNumber)
        for each in header.get("SegmentSequence") or ()
        if each.SegmentNumber
    }
    numbers = {each: int(each.tags.number("ReferencedSegmentNumber") or 0) for each in slices}
    if kind != "LABELMAP" and not set(numbers.values()) <= names.keys():
        raise InputError(f"{path} has a frame of no segment that it lists; export it again")
    indices, shape, placement = _grid(path, slices, wanted)
    planes: dict[int, list[Slice]] = defaultdict(list)
    for index, each in zip(indices, slices, strict=True):
        planes[index].append(each)
    if any(len({numbers[each] for each in own}) < len(own) for own in planes.values()):
        raise InputError(
            f"{path} has several frames of one segment in one plane, as a time series or tiles "
            "would; export one volume as a label map"
        )
    full = int(header.get("MaximumFractionalValue") or 1) if kind == "FRACTIONAL" else 1
    overlaps, has_fractions = (False, False) if kind == "LABELMAP" else _survey(planes, full)
    apart = list(names) if len(names) > 1 and (overlaps or has_fractions) else []
    highest = 2**header.BitsAllocated - 1 if kind == "LABELMAP" else max(names)
    dtype = np.dtype("f4") if has_fractions else np.min_scalar_type(highest)
    geometry = geometry_at(shape, placement)

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        span = range(shape[2])[box[2] if geometry.ndim == 3 else slice(1)]
        for volume in volumes:
            block = np.zeros((*shape[:2], len(span)), dtype)
            own = [(k, each) for k, index in enumerate(span) for each in planes.get(index, ())]
            own = [(k, each) for k, each in own if not apart or numbers[each] == apart[volume]]
            for (k, each), values in zip(own, decoded([each for _, each in own]), strict=True):
                if has_fractions:
                    block[..., k] = values.T / full
                else:
                    block[values.T > 0, k] = numbers[each] or values.T[values.T > 0]
            yield block[box[:2]].reshape([side.stop - side.start for side in box])

    channels = channel_names([names[each] for each in apart], len(apart))
    legend = Legend(channels, segments=() if has_fractions else _for_slicer(names, bool(apart)))
    return Source(geometry, blocks, 1, geometry.ndim - 1, legend=legend, sized_by="its header")


def _grid(
    path: Path, slices: list[Slice], wanted: Wanted
) -> tuple[list[int], tuple[int, int, int], Array]:
    """Each frame's plane, and the shape and the matrix of an even grid that holds them all."""
    first, placement = slices[0], np.eye(4)
    placement[:3, :3] = axes_of(first) * [*(first.pixel or (1, 1)), 1]
    corners = np.array([np.zeros(3) if each.corner is None else each.corner for each in slices])
    places = np.linalg.solve(placement[:3, :3], (corners - corners[0]).T).T
    heights = places[:, 2] - places[:, 2].min()
    gaps = np.diff(np.unique(heights.round(2)))
    stated = [first.tags.number(name) for name in ("SpacingBetweenSlices", "SliceThickness")]
    # A thickness is only the next best thing to a step, so one that the planes contradict is not.
    for step in filter(None, [*stated, min(gaps[gaps > 0.02], default=1.0)]):
        indices = np.rint(heights / abs(step))
        step = heights.max() / indices.max() if indices.any() else abs(step)
        if np.abs([*(heights / step - indices), *places[:, :2].flat]).max() < _NEGLIGIBLE:
            break
    else:
        raise InputError(
            f"the frames of the segmentation {path} lie on no even grid; export it as a label map"
        )
    # A segment in just one slice of a volume is still 3D, so it gets an empty plane on each side.
    margin = int(not indices.any() and first.corner is not None and not _is_flat(first, wanted))
    placement[:3, 2] *= step
    placement[:3, 3] = corners[heights.argmin()] - margin * placement[:3, 2]
    shape = (*first.size, int(indices.max()) + 1 + 2 * margin)
    check_shape(path, shape)
    return (indices.astype(int) + margin).tolist(), shape, placement


def _is_flat(first: Slice, wanted: Wanted) -> bool:
    """Whether a segmentation of one plane goes with a 2D image."""
    sources: list[Any] = [
        instance
        for series in first.header.get("ReferencedSeriesSequence") or ()
        for instance in series.get("ReferencedInstanceSequence") or ()
    ]
    return wanted.ndim == 2 if wanted.ndim else len(sources) == 1


def _survey(planes: dict[int, list[Slice]], full: int) -> tuple[bool, bool]:
    """Whether any segments overlap, and whether any voxel belongs to one only in part.

    Most writers leave `SegmentsOverlap` out or undefined, so only the pixels can tell.
    """
    doubtful = [own for own in planes.values() if len(own) > 1 or full > 1]
    frames, overlaps = decoded([each for own in doubtful for each in own]), False
    for own in doubtful:
        stack = np.stack([next(frames) for _ in own])
        if ((stack > 0) & (stack < full)).any():
            return overlaps, True
        overlaps |= bool(np.count_nonzero(stack, axis=0).max() > 1)
    return overlaps, False


def _for_slicer(names: dict[int, str], are_apart: bool) -> tuple[tuple[str, str], ...]:
    """The keys under which an NRRD output keeps the segments' names."""
    return tuple(
        (f"Segment{index}_{key}", str(value))
        for index, (label, name) in enumerate(names.items())
        for key, value in (
            ("ID", f"Segment_{label}"), ("Name", name), ("LabelValue", label),
            ("Layer", index * are_apart),
        )
    )  # fmt: skip
