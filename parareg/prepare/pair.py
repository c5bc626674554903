"""The two input images: opened, and checked against each other."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parareg.errors import InputError
from parareg.io.images import Image, ImageLike, open_image
from parareg.prepare.notes import Notes
from parareg.settings.request import Request
from parareg.spectral.decomposition import SMALLEST_SIDE
from parareg.spectral.ranks import Comm

_SUSPICIOUS_EXTENT_RATIO = 4.0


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
        first = open_image(fixed, comm, spacing=spacing, role="fixed image")
        second = open_image(moving, comm, spacing=spacing, role="moving image")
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
        sides = [max(np.multiply(i.geometry.shape, i.geometry.spacing)) for i in (first, second)]
        if max(sides) > _SUSPICIOUS_EXTENT_RATIO * min(sides):
            notes.warn(
                f"the images' extents differ several times over: {first.name} spans "
                f"{sides[0]:.4g} mm and {second.name} {sides[1]:.4g} mm; check their units"
            )
        return cls(comm, first, second, None if spacing is None else np.asarray(spacing).tolist())
