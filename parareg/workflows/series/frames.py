"""The frames of a series, and the reference that they are registered to. All collective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from parareg.analysis.points import transform
from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images import Image, ImageLike
from parareg.io.source import Legend, Source, plain_geometry
from parareg.linear.miniature import Miniature
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.prepare.scan import Scan
from parareg.settings.tuning import batches as tuning
from parareg.spectral.field import Box, of_each_component
from parareg.spectral.ranks import Array, Comm
from parareg.workflows.batch.members import Member, common_type, headers_of, kept_type, read_side
from parareg.workflows.batch.running import Batch


class _Seen(NamedTuple):
    fingerprints: dict[str, str]
    stored_type: str
    thumbnail: Array


@dataclass(frozen=True)
class Frames:
    """Frames that have all been read once. The others' maps go back to that of the `anchor`."""

    members: list[Member]
    whole: Image | None  # the one file that holds them all, if there is one
    reference: Member
    anchor: int  # the reference itself, or the frame that is most like it
    legend: Legend
    stored_type: np.dtype[Any]
    share_a_grid: bool
    fingerprints: dict[str, str]

    @classmethod
    def checked(
        cls, images: list[ImageLike], reference: Any, spacing: Any, batch: Batch
    ) -> "Frames":
        """Refuse whatever is wrong with any frame, and choose the reference if none is given."""
        members, whole = _members(images, spacing, batch)
        is_apart = not (reference is None or isinstance(reference, int))
        if isinstance(reference, int) and not 0 <= reference < len(members):
            raise InputError(
                f"--reference must be a frame from 0 to {len(members) - 1}, or a file, "
                f"not {reference}"
            )
        apart = [Member(reference, "reference", spacing, batch.request)] * is_apart
        headers = headers_of(members + apart, batch.comm)
        for member, header in zip(members, headers, strict=False):
            if len(header.legend.names) != len(headers[0].legend.names):
                raise InputError(
                    f"{member.name} and {members[0].name} differ in their number of channels; "
                    "give frames of one kind"
                )
        batch.expect_images([header.geometry.shape for header in headers])
        seen = _surveyed(members, apart, batch)
        anchor = reference if isinstance(reference, int) else None
        if anchor is None:
            thumbnails = np.stack([each.thumbnail for each in seen])
            anchor = most_like(thumbnails[: len(members)], thumbnails[-1:] if apart else thumbnails)
        anchor = int(batch.comm.bcast(anchor))
        fingerprints = {
            member.role: " ".join(each.fingerprints.values())
            for member, each in zip(members + apart, seen, strict=True)
        }
        fixed = apart[0] if apart else members[anchor]
        if batch.request["fixed_mask"] is not None:
            pair, notes = (fixed, members[anchor]), Notes(batch.comm, quiet=True)
            masked = read_side("fixed", pair, notes, batch.comm)
            fingerprints["the fixed mask"] = masked.fingerprints["mask"]
        stored = common_type(each.stored_type for each in seen[: len(members)])
        alike = all(
            each.geometry.same_grid(headers[0].geometry) for each in headers[: len(members)]
        )
        return cls(members, whole, fixed, anchor, headers[0].legend, stored, alike, fingerprints)

    @property
    def has_own_reference(self) -> bool:
        """Whether the reference is one of the frames."""
        return self.reference is self.members[self.anchor]

    @property
    def names(self) -> list[str]:
        """Of the files that are read."""
        members = [self.reference, *([] if self.whole else self.members)]
        return [each.name for each in members] + ([self.whole.name] if self.whole else [])

    def inward(self, index: int) -> int:
        """The neighbour on the anchor's side."""
        return index + (1 if index < self.anchor else -1)


def most_like(thumbnails: Array, others: Array) -> int:
    """Which of the first has the best mean correlation with the others, of either sign."""
    likeness = [np.abs(others @ each).mean() for each in thumbnails]
    best = np.flatnonzero(likeness >= np.max(likeness) - 1e-5)
    return int(best[len(best) // 2])


def frame_number(reference: Any) -> Any:
    """A whole number in any form as an `int`, and an image as it is. Not collective."""
    if isinstance(reference, str) and reference.removeprefix("-").isdecimal():
        return int(reference[:20])
    if isinstance(reference, bool | float):
        raise InputError(f"--reference must be a frame's number or an image, not {reference!r}")
    return int(reference) if isinstance(reference, Integral) else reference


def _members(
    images: list[ImageLike], spacing: Any, batch: Batch
) -> tuple[list[Member], Image | None]:
    if not images:
        raise InputError("there are no frames; give a file with a time axis, or one for each frame")
    whole = None
    if len(images) == 1:
        whole = Member(images[0], "series", spacing, batch.request).open(batch.comm, series=True)
        whole = whole if whole.source.frames > 1 else _planes_as_frames(whole, batch)
        images = [whole.frame(index) for index in range(whole.source.frames)]
    return [
        Member(each, f"frame {i}", spacing, batch.request) for i, each in enumerate(images)
    ], whole


def _planes_as_frames(stack: Image, batch: Batch) -> Image:
    """A plain stack of pictures does not say that its first axis is time."""
    source, grid = stack.source, stack.geometry
    if grid.ndim == 2 or grid.is_placed:
        raise InputError(
            f"{stack.name} is a single {grid.ndim}D image with no time axis; "
            "save it with its frames on the fourth axis, or give a file for each frame"
        )
    batch.warn(f"{stack.name} has no time axis, so its {grid.shape[0]} planes are the frames")
    channels, plane = len(source.legend.channels) or 1, [slice(0, size) for size in grid.shape[1:]]

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        for frame, channel in (divmod(volume, channels) for volume in volumes):
            if source.slab_axis in (0, None):
                (block,) = source.blocks((slice(frame, frame + 1), *plane), [channel])
                yield block.take(0, -3)[of_each_component(box)]
            else:
                (block,) = source.blocks((slice(0, grid.shape[0]), *plane), [channel])
                yield block.take(frame, -3)[of_each_component(box)]

    flat = plain_geometry(stack.name, grid.shape[1:], grid.spacing[1:], picture=grid.x_is_last)
    sized = grid.calibration and grid.calibration._replace(sizes=grid.calibration.sizes[1:])
    frames = Source(
        replace(flat, calibration=sized),
        blocks,
        grid.shape[0],
        warnings=source.warnings,
        legend=source.legend,
        sized_by=source.sized_by,
    )
    return replace(stack, source=frames)


def _surveyed(members: list[Member], apart: list[Member], batch: Batch) -> list[_Seen]:
    fixed, request = (apart or members)[0], batch.request

    def look(index: int, notes: Notes, comm: Comm) -> _Seen:
        side = "moving" if index < len(members) else "fixed"
        found = read_side(side, (fixed, members[index % len(members)]), notes, comm)
        return _Seen(found.fingerprints, kept_type(found.image), _thumbnail(found.scan, common))

    notes = Notes(batch.comm, quiet=True)
    common = Pair.open(members[0].onto(fixed, batch.comm), request, notes).fixed.geometry
    return batch.survey(len(members + apart), look)


def _thumbnail(scan: Scan, grid: Geometry) -> Array:
    """On few points of a grid, with no mean and a length of 1."""
    sides = np.multiply(grid.shape, grid.spacing)
    cell = float(prod(sides) / tuning.THUMBNAIL_POINTS) ** (1 / grid.ndim)
    shape = np.clip(np.rint(sides / cell), 1, grid.shape).astype(int)
    coarse = grid.rescaled(tuple(shape), grid.shape / shape)
    points = transform(coarse.matrix, np.indices(coarse.shape, float))
    values = Miniature.of(scan).coarsened(cell).at(points)[0].ravel()
    values -= values.mean()
    return np.asarray(values / (np.linalg.norm(values) or 1))
