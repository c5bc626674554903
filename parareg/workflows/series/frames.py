"""The frames of a series, and the reference that they are registered to. All collective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.images import Image, ImageLike, open_image
from parareg.io.source import Legend, Source, plain_geometry
from parareg.prepare.further import file_and_channel
from parareg.spectral.field import Box, of_each_component
from parareg.spectral.ranks import Array, on_root
from parareg.workflows.batch.command import Batch
from parareg.workflows.batch.companions import Companions
from parareg.workflows.batch.members import (
    Member,
    common_type,
    headers_of,
)
from parareg.workflows.series.survey import beside_reference, most_similar, surveyed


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
    has_own_reference: bool  # whether the reference is one of the frames
    blank: frozenset[int]  # the frames that show nothing, and are not registered
    fingerprints: dict[str, str]

    @classmethod
    def checked(
        cls,
        images: list[ImageLike],
        companions: Companions,
        reference: Any,
        spacing: Any,
        batch: Batch,
    ) -> "Frames":
        """Refuse whatever is wrong with any frame, and choose the reference if none is given."""
        members, whole = _members(images, spacing, batch)
        split = partial(_frames_beside, whole, spacing, batch) if whole else None
        members = companions.attached(members, split, has_reference=True)
        if isinstance(reference, int) and not 0 <= reference < len(members):
            raise InputError(
                f"--reference must be a frame from 0 to {len(members) - 1}, or a file, "
                f"not {reference}"
            )
        apart = []
        if not (reference is None or isinstance(reference, int)):
            other = Member(reference, "reference", spacing, batch.request)
            apart.append(companions.on_reference(other, len(images)))
        headers = headers_of(members + apart, batch.comm)
        for member, header in zip(members, headers, strict=False):
            if len(header.legend.names) != len(headers[0].legend.names):
                raise InputError(
                    f"{member.name} and {members[0].name} differ in their number of channels; "
                    "give frames of one kind"
                )
        batch.expect_images([header.geometry.shape for header in headers])
        seen = surveyed(members, apart, batch)
        own = seen[: len(members)]
        blank = frozenset(index for index, each in enumerate(own) if each.downsampled is None)
        if len(blank) == len(members):
            name = (whole or members[0]).name
            raise InputError(f"every frame is blank; check that {name} is the right file")
        anchor = reference if isinstance(reference, int) else None
        if anchor in blank:
            raise InputError(f"frame {anchor} is blank; give another --reference")
        if anchor is None:
            anchor = most_similar(own, seen[-1:] if apart else own)
        anchor = int(batch.comm.bcast(anchor))
        members = [
            member.without(each.blank_further) for member, each in zip(members, own, strict=True)
        ]
        fixed = apart[0] if apart else companions.on_reference(members[anchor], len(images))
        fingerprints = {role: digest for each in seen for role, digest in each.fingerprints.items()}
        fingerprints |= companions.fingerprints | beside_reference(fixed, members[anchor], batch)
        stored = common_type(each.stored_type for each in own)
        grids = [header.geometry for header in headers[: len(members)]]
        alike = all(grid.same_grid(grids[0]) for grid in grids)
        legend = headers[0].legend
        return cls(
            members, whole, fixed, anchor, legend, stored, alike, not apart, blank, fingerprints
        )

    def is_reference(self, index: int) -> bool:
        """Whether a frame is the reference itself."""
        return self.has_own_reference and index == self.anchor

    def inward(self, index: int) -> int:
        """The nearest frame on the anchor's side that is not blank."""
        step = 1 if index < self.anchor else -1
        return next(i for i in range(index + step, self.anchor + step, step) if i not in self.blank)

    @property
    def shown(self) -> list[int]:
        """The frames that are not blank."""
        return [index for index in range(len(self.members)) if index not in self.blank]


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


def _frames_beside(
    whole: Image, spacing: Any, batch: Batch, given: ImageLike, flag: str
) -> list[Image]:
    """The frames of another file, or of the channel in `FILE@CHANNEL`, that go with `whole`'s."""
    channel, count = "", whole.source.frames
    if isinstance(name := given, str):
        given, channel = on_root(batch.comm, lambda: file_and_channel(name))
    axis = batch.request["channel_axis"] if channel else None
    how = {"spacing": spacing, "channel_axis": axis, "role": f"series of {flag}"}
    image = open_image(given, batch.comm, series=True, **how)
    image = image.channel(channel) if channel else image
    if image.source.frames == 1 and image.geometry.ndim > whole.geometry.ndim:
        image = _planes_as_frames(image, batch)
    if image.source.frames != count:
        raise InputError(
            f"{whole.name} has {count} frames but {image.name} has {image.source.frames}; "
            f"give {flag} a series of the same length"
        )
    return [image.frame(index) for index in range(count)]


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
