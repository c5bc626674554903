"""The two input images: opened, and checked against each other."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images import Image, ImageLike, open_image
from parareg.io.images.parts import described, is_averaged
from parareg.io.images.placing import check_proportions, extent_of
from parareg.prepare.notes import Notes
from parareg.prepare.worlds import extent_ratio, in_one_world
from parareg.settings.request import Request
from parareg.settings.tuning import images as tuning
from parareg.spectral.decomposition import SMALLEST_SIDE
from parareg.spectral.ranks import Comm


class Sources(NamedTuple):
    """Two images as the user named them. `spacing` serves those with no geometry of their own."""

    comm: Comm
    fixed: ImageLike
    moving: ImageLike
    spacing: Any = None


@dataclass(frozen=True)
class Pair:
    """Two images of which only the headers have been read. Every method is collective."""

    comm: Comm
    fixed: Image
    moving: Image
    spacing: Any  # for sources with no geometry of their own

    @classmethod
    def open(cls, sources: Sources, request: Request, notes: Notes) -> "Pair":
        """Refuse what the headers rule out, and warn of what they make doubtful."""
        comm, fixed, moving, spacing = sources
        how = {"spacing": spacing, "channel_axis": request["channel_axis"]}
        first, second = _driving(
            open_image(fixed, comm, role="fixed image", **how),
            open_image(moving, comm, role="moving image", **how),
            request["channel"],
            notes,
        )
        if first.geometry.ndim != second.geometry.ndim:
            raise InputError(
                f"{first.name} is {first.geometry.ndim}D but {second.name} is "
                f"{second.geometry.ndim}D; give two slices or two volumes"
            )
        for image in (first, second):
            if min(image.geometry.shape) < 2 or max(image.geometry.shape) < SMALLEST_SIDE:
                raise InputError(
                    f"{image.name} has too few voxels to register: {image.geometry.shape}"
                )
            for message in image.source.warnings:
                notes.warn(message)
        first, second = in_one_world(first, second, notes)
        for image in (first, second):
            check_proportions(image.name, image.geometry.finest)
        if extent_ratio(first.geometry, second.geometry) > tuning.SUSPICIOUS_EXTENT_RATIO:
            notes.warn(
                f"the images' extents differ several times over: {first.name} spans "
                f"{extent_of(first.geometry):.4g} mm and {second.name} "
                f"{extent_of(second.geometry):.4g} mm; check their units"
            )
        share = request["resolution"] or (1 if request["preset"] == "paper" else None)
        cell = share and min(first.geometry.finest.spacing) / share
        first, second = (i.no_finer_than(cell or serving_cell(i.geometry)) for i in (first, second))
        return cls(comm, first, second, None if spacing is None else np.asarray(spacing).tolist())


def serving_cell(geometry: Geometry) -> float:
    """The largest cell that serves the presets."""
    return extent_of(geometry) / tuning.SERVING_CELLS[geometry.ndim]


def as_registered(image: Image, side: str, grid: Geometry, channel: str | None) -> Image:
    """An input that is opened again: its driving channel, at the level and the place of its run."""
    if channel is not None and image.source.legend.names:
        image = image.channel(channel.split(",")[0 if side == "fixed" else -1])
    if grid.full and image.geometry.same_grid(grid.full):
        coarsened = np.where(np.less(grid.shape, grid.full.shape), grid.spacing, 0)
        return image.no_finer_than(float(coarsened.max()))
    is_loose = grid.kind == "picture" and not image.geometry.is_placed
    return image.on(grid) if is_loose and image.geometry.shape == grid.shape else image


def _driving(fixed: Image, moving: Image, channel: str | None, notes: Notes) -> list[Image]:
    """What is matched of each image. One channel that is named may be of either, or of both."""
    images, named = [fixed, moving], channel.split(",") if channel else []
    spares_grey = len(named) == 1 and any(image.source.legend.names for image in images)
    for side, image in enumerate(images):
        legend = image.source.legend
        if named and (legend.names or not spares_grey):
            images[side] = image.channel(named[side % len(named)])
        elif legend.channels:
            raise InputError(
                f"{image.name} has {len(legend.channels)} channels; choose the one that steers "
                f"with --channel, from {described(legend.channels)}"
            )
        elif is_averaged(legend.samples):
            notes.warn(
                f"{image.name} has {len(legend.samples)} channels, whose mean is matched; "
                "to choose one, give --channel"
            )
    return images
