"""From DICOM slices to volumes: which belong together, in what order, and on which grid."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil, floor

import numpy as np

from parareg.errors import InputError
from parareg.io.images.dicom.files import Slice
from parareg.io.images.dicom.times import Moment, film_times, in_order
from parareg.spectral.field import Shape
from parareg.spectral.ranks import Array

_SAME_PLACE = 1e-3  # millimetres, well above the rounding of positions
_SAME_DIRECTION = 2e-3  # in a cosine
_NEGLIGIBLE = 0.05  # of a voxel: slices that lie this near a regular grid are taken as they are
_MOST_PLANES_PER_SLICE = 4  # one thin gap must not make the grid huge


@dataclass(frozen=True)
class Stack:
    """Slices by (frame, position), and the square grid that holds them.

    `places` has each slice's first pixel in that grid's indices. It is None if the slices are the
    grid's own planes.
    """

    slices: list[list[Slice]]
    shape: Shape
    placement: Array
    places: Array | None


def series_of(slices: Iterable[Slice]) -> dict[str, list[Slice]]:
    """Each set of slices that may make a volume, by its series' number: `7`, or `7.1` and `7.2`."""
    by_series: dict[tuple[int, str], list[list[Slice]]] = defaultdict(list)
    for each in slices:
        number = str(each.header.get("SeriesNumber") or 0)
        key = int(number) if number.isdecimal() else 0, str(each.header.get("SeriesInstanceUID"))
        groups = by_series[key]
        group = next((group for group in groups if _alike(group[0], each)), [])
        groups += [] if group else [group]
        group.append(each)
    by_number: dict[int, list[list[Slice]]] = defaultdict(list)
    for (index, _), groups in sorted(by_series.items()):
        # Scanners put a reference picture, which shows where the slices lie, into their series.
        stacks = [group for group in groups if not (len(group) == 1 and _is_scout(group[0]))]
        by_number[index] += [echo for group in stacks or groups for echo in _echoes(group)]
    return {
        str(index) if len(groups) == 1 else f"{index}.{part}": group
        for index, groups in by_number.items()
        for part, group in enumerate(groups, 1)
    }


def stacked(
    name: object, slices: list[Slice], content: Callable[[Slice], bytes], warnings: list[str]
) -> Stack:
    """Order one series. `content` gives a slice's pixels, which tell a copy from a repeat."""
    first = slices[0]
    axes = axes_of(first)
    if any(each.corner is None for each in slices):
        slices = _lined_up(name, _without_copies(slices, content), axes[:, 2], warnings)
    elif len(slices) > 1 and first.frame < slices[-1].frame and _is_unmeasured(first):
        warnings.append(f"{name} does not say how far apart its slices are; we take 1 mm")
    ordered = sorted(slices, key=lambda each: float(_corner(each) @ axes[:, 2]))
    at_each = [[ordered[0]]]
    for before, each in pairwise(ordered):
        if np.abs(_corner(each) - _corner(before)).max() > _SAME_PLACE:
            at_each.append([])
        at_each[-1].append(each)
    at_each = [_without_copies(group, content) for group in at_each]
    if len(counts := {len(group) for group in at_each}) > 1:
        raise InputError(
            f"{name} has from {min(counts)} to {max(counts)} different slices at each position: "
            "it is an incomplete time series, or two scans in one; export one whole volume"
        )
    placement = np.eye(4)
    placement[:3, :3] = axes * [*(first.pixel or (1, 1)), abs(first.step or 1)]
    corners = np.array([_corner(group[0]) for group in at_each])
    placement[:3, 3] = corners[0]
    frames = [list(frame) for frame in zip(*at_each, strict=True)]
    stack = Stack(frames, (*first.size, len(corners)), placement, None)
    return _on_a_grid(name, stack, corners, warnings) if len(corners) > 1 else stack


def _on_a_grid(name: object, stack: Stack, corners: Array, warnings: list[str]) -> Stack:
    placement, count = stack.placement.copy(), len(corners)
    places = np.linalg.solve(placement[:3, :3], (corners - corners[0]).T).T
    gaps = np.diff(places[:, 2])
    thickness = np.linalg.norm(placement[:3, 2])
    if gaps.min() * thickness <= _SAME_PLACE:
        raise InputError(f"{name} has slices side by side in one plane; export one volume")
    is_even = np.abs(places[:, 2] / gaps.mean() - np.arange(count)).max() < _NEGLIGIBLE
    is_upright = np.abs(places[:, :2]).max() < _NEGLIGIBLE
    if is_even and is_upright:
        placement[:3, 2] = np.diff(corners, axis=0).mean(axis=0)
        return replace(stack, placement=placement)

    if is_upright:
        places[:, :2] = 0
    else:
        warnings.append(
            f"the slices of {name} are shifted against each other, as by a tilted gantry; "
            "they are interpolated on a square grid"
        )
    steps = count - 1
    if is_even:
        places[:, 2] = np.linspace(0, places[-1, 2], count)
    else:
        steps = min(round(places[-1, 2] / gaps.min()), _MOST_PLANES_PER_SLICE * steps)
        warnings.append(
            f"the slices of {name} are from {gaps.min() * thickness:.3g} to "
            f"{gaps.max() * thickness:.3g} mm apart, so some may be missing; "
            "they are interpolated on an even grid"
        )
    start = [floor(low + _NEGLIGIBLE) for low in places[:, :2].min(axis=0)]
    wider = [ceil(high - _NEGLIGIBLE) for high in places[:, :2].max(axis=0) - start]
    to_slices = np.diag([1, 1, places[-1, 2] / steps, 1])
    to_slices[:2, 3] = start
    shape = (stack.shape[0] + wider[0], stack.shape[1] + wider[1], steps + 1)
    places = (places - to_slices[:3, 3]) / to_slices.diagonal()[:3]
    return Stack(stack.slices, shape, placement @ to_slices, places)


def axes_of(first: Slice) -> Array:
    """Unit vectors along the columns, the rows and the normal, squared up as ITK does it."""

    def unit(vector: Array) -> Array:
        return np.asarray(vector * (1 / np.sqrt(sum(vector * vector))))

    across, down = np.eye(2, 3) if first.directions is None else first.directions
    if not 0.9 < np.linalg.norm(np.cross(across, down)) < 1.1:
        raise ValueError("its ImageOrientationPatient is no pair of directions")
    normal = unit(np.cross(across, down))
    across = unit(np.cross(down, normal))
    return np.column_stack([across, np.cross(normal, across), normal])


def _lined_up(name: object, slices: list[Slice], normal: Array, warnings: list[str]) -> list[Slice]:
    """Slices with no position: frames if they have times, else a stack in their numbers' order."""
    places = [each.header.get("SliceLocation") for each in slices]
    if len({each.moment.in_series for each in slices}) > 1 and len(set(places)) == 1:
        places = [0.0] * len(slices)
    elif any(place in (None, "") for place in places):
        slices = sorted(slices, key=lambda each: (each.moment.instance, each.frame))
        step = abs(slices[0].step or 1)
        places = [index * step for index in range(len(slices))]
        if len(slices) > 1:
            warnings.append(
                f"the slices of {name} have no positions; we stack them by their instance "
                f"numbers, {step:g} mm apart"
            )
    return [replace(s, corner=float(z) * normal) for s, z in zip(slices, places, strict=True)]


def _without_copies(slices: list[Slice], content: Callable[[Slice], bytes]) -> list[Slice]:
    """In the order of time. A copy may have got a new UID, and an anonymiser may give all one."""
    by_moment: dict[Moment, list[Slice]] = defaultdict(list)
    for each in slices:
        by_moment[each.moment].append(each)
    kept: list[Slice] = []
    for same in map(by_moment.__getitem__, in_order(by_moment)):
        kept += {content(each): each for each in same}.values() if len(same) > 1 else same
    return kept


def _corner(each: Slice) -> Array:
    assert each.corner is not None
    return each.corner


def _echoes(slices: list[Slice]) -> list[list[Slice]]:
    """Some scanners number no echoes. Then their times tell them, if each has every position."""
    by_time: dict[float, list[Slice]] = defaultdict(list)
    for each in slices:
        by_time[each.tags.number("EchoTime") or 0].append(each)
    if len(by_time) == 1 or any(each.corner is None for each in slices):
        return [slices]
    places = {frozenset(tuple(_corner(s).round(2)) for s in own) for own in by_time.values()}
    if len(places) > 1:
        return [slices]
    return [
        [replace(each, contrast=(*each.contrast, f"TE {time:g}")) for each in own]
        for time, own in sorted(by_time.items())
    ]


def _alike(a: Slice, b: Slice) -> bool:
    if any(each.is_slide or each.is_segmentation for each in (a, b)) and a.path != b.path:
        return False  # Each such file is an image of its own.
    if (a.size, a.samples, a.contrast) != (b.size, b.samples, b.contrast):
        return False
    if not np.allclose(a.pixel or 0, b.pixel or 0, rtol=1e-3, atol=0):
        return False
    if a.directions is None or b.directions is None:
        return a.directions is b.directions
    return bool(np.abs(a.directions - b.directions).max() < _SAME_DIRECTION)


def _is_scout(each: Slice) -> bool:
    return any(word in str(each.header.get("ImageType")) for word in ("LOCALIZER", "REF_IMAGE"))


def _is_unmeasured(first: Slice) -> bool:
    """Whether a file of many frames leaves their distance open."""
    placing = ("GridFrameOffsetVector", "PerFrameFunctionalGroupsSequence")
    is_film = film_times(first.header, 1) is not None
    return not (first.step or is_film or any(name in first.header for name in placing))
