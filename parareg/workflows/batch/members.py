"""The images of a series or a cohort, and what is learnt of each before any is registered."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images import Image, ImageLike, open_image
from parareg.io.source import Legend
from parareg.prepare.further import open_beside
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair, Sources
from parareg.prepare.reading import PreparedImage, fingerprint, prepare_image
from parareg.prepare.scan import Scan
from parareg.settings.further import Also
from parareg.settings.request import Request
from parareg.spectral.field import Field
from parareg.spectral.ranks import SELF, Comm, agreed


class Further(NamedTuple):
    """An image that `--also` gives beside a member's own."""

    image: ImageLike
    weight: float
    metric: str


@dataclass(frozen=True)
class Member:
    """An image that any group of ranks can open. `role` names one that has no file."""

    given: ImageLike
    role: str
    spacing: Any
    request: Request
    mask: ImageLike | None = None  # its own, from `--masks`
    further: tuple[Further, ...] = ()

    @property
    def name(self) -> str:
        """As messages and tables call it."""
        if isinstance(self.given, Image):
            return self.given.name
        if isinstance(self.given, str | os.PathLike):
            return os.fspath(self.given)
        return f"the {self.role}"

    def open(self, comm: Comm, *, series: bool = False) -> Image:
        """With all its channels. Collective."""
        how = {"spacing": self.spacing, "channel_axis": self.request["channel_axis"]}
        return replace(
            open_image(self.given, comm, role=self.role, series=series, **how), comm=comm
        )

    def onto(self, fixed: "Member", comm: Comm) -> Sources:
        """The pair in which it moves. Collective."""
        return Sources(comm, fixed.open(comm), self.open(comm), self.spacing)

    def without(self, dropped: Sequence[bool]) -> "Member":
        """The same, with no weight on some of its further images."""
        marked = zip_longest(self.further, dropped)
        return replace(self, further=tuple(f._replace(weight=0.0) if d else f for f, d in marked))

    def request_onto(self, fixed: "Member", request: Request, comm: Comm) -> Request:
        """The request with that pair's own masks and further images. Not collective."""
        masks = {"fixed_mask": fixed.mask, "moving_mask": self.mask}
        own = {name: _read_by(comm, mask) for name, mask in masks.items() if mask is not None}
        if self.further:
            own["also"] = tuple(
                Also(
                    _read_by(comm, theirs.image),
                    _read_by(comm, image),
                    min(weight, theirs.weight),
                    metric,
                )
                for theirs, (image, weight, metric) in zip(fixed.further, self.further, strict=True)
            )
        return replace(request, given=own | request.given)


def _read_by(comm: Comm, image: ImageLike) -> ImageLike:
    """A frame was opened by all ranks, but only those of one group read it."""
    return replace(image, comm=comm) if isinstance(image, Image) else image


def read_side(side: str, images: tuple[Member, Member], notes: Notes, comm: Comm) -> PreparedImage:
    """The "fixed" or the "moving" image with its mask, after all checks of a pair. Collective."""
    fixed, moving = images
    request = moving.request_onto(fixed, moving.request, comm)
    pair = Pair.open(moving.onto(fixed, comm), request, notes)
    found = prepare_image(getattr(pair, side), request, request[f"{side}_mask"], pair.spacing, side)
    for message in found.warnings:
        notes.warn(message)
    return found


def open_further(member: Member, main: Image, notes: Notes) -> Iterator[tuple[str, Image]]:
    """Each further image with its role, where it lies beside the member's `main`. Collective."""
    how = {"spacing": member.spacing, "channel_axis": member.request["channel_axis"]}
    for number, each in enumerate(member.further, 1):
        role = f"further image {number} of {member.role}"
        image, doubt = open_beside(_read_by(main.comm, each.image), main, role, how)
        for message in filter(None, (*image.source.warnings, doubt)):
            notes.warn(message)
        yield role, image


def read_further(
    member: Member, main: PreparedImage, notes: Notes
) -> Iterator[tuple[Field, PreparedImage]]:
    """Each further image as it is stored, and scaled. Collective."""
    request = member.request
    for role, image in open_further(member, main.image, notes):
        raw, grid = image.read(), image.geometry
        clip = not request.preset(grid.ndim).as_given
        scan = Scan.of(image.name, raw, grid, request.dtype, clip=clip)
        yield raw, PreparedImage(image, scan, {role: fingerprint(raw, grid)})


class Header(NamedTuple):
    """What an image's file says of it."""

    geometry: Geometry
    legend: Legend


def listed(images: Iterable[Any]) -> list[ImageLike]:
    """Images that were given one by one, or in a list."""
    return [i for each in images for i in (each if isinstance(each, list | tuple) else [each])]


def headers_of(members: Sequence[Member], comm: Comm) -> list[Header]:
    """Refuse images that cannot be opened, or are of different kinds. Collective."""
    own = {}
    with agreed(comm):
        for index in range(comm.rank, len(members), comm.size):
            image = members[index].open(SELF)
            own[index] = Header(image.geometry, image.source.legend)
    found = {index: header for theirs in comm.allgather(own) for index, header in theirs.items()}
    headers = [found[index] for index in range(len(members))]
    for member, (grid, _) in zip(members, headers, strict=True):
        if grid.ndim != headers[0].geometry.ndim:
            raise InputError(
                f"{member.name} is {grid.ndim}D but {members[0].name} is "
                f"{headers[0].geometry.ndim}D; give only slices or only volumes"
            )
    return headers


def kept_type(image: Image) -> str:
    """A picture's own type, which outputs keep; others are in floating point. Collective."""
    return image.read().values.dtype.str if image.geometry.x_is_last else "f4"


def common_type(types: Iterable[str]) -> np.dtype[Any]:
    """The type that holds the values of all these."""
    return np.result_type(*set(types))
