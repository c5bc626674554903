"""The two input images: opened, checked against each other, read and scaled."""

import hashlib
import json
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parareg.analysis.mapping import Mapping
from parareg.errors import InputError, PararegWarning
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import checksum
from parareg.io.images import Image, ImageLike, open_image
from parareg.results.carrying import as_picture, pulled
from parareg.settings.options import Options
from parareg.settings.presets import preset_for
from parareg.prepare.scan import Mask, Scan, with_dark_background
from parareg.spectral.decomposition import SMALLEST_SIDE
from parareg.spectral.field import Field
from parareg.spectral.ranks import Comm

_SUSPICIOUS_EXTENT_RATIO = 4.0


class Notes:
    """The run's warnings: issued on rank 0 as they arise, and kept for the summary."""

    def __init__(self, comm: Comm, *, quiet: bool) -> None:
        self.messages: list[str] = []
        self._speaks = comm.rank == 0 and not quiet

    def warn(self, message: str) -> None:
        """Note a message, once."""
        if message not in self.messages:
            self.messages.append(message)
            if self._speaks:
                warnings.warn(message, PararegWarning, stacklevel=2)


@dataclass(frozen=True)
class Pair:
    """Two images of which only the headers have been read. Every method is collective."""

    comm: Comm
    fixed: Image
    moving: Image
    spacing: Any  # for sources with no geometry of their own

    @classmethod
    def open(
        cls, fixed: ImageLike, moving: ImageLike, spacing: Any, comm: Comm, notes: Notes
    ) -> "Pair":
        """Refuse what the headers rule out, and warn of what they make doubtful."""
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

    def read(self, options: Options, notes: Notes) -> tuple[Scan, Scan, dict[str, str]]:
        """Both scans, and a fingerprint of each input that does not depend on the rank count."""
        fingerprints: dict[str, str] = {}
        clip = not preset_for(options.preset, self.fixed.geometry.ndim).as_given

        def load(role: str, image: Image) -> Field:
            raw = image.read()
            placed = json.dumps(
                [image.geometry.shape, image.geometry.matrix.tolist(), checksum(raw)]
            )
            fingerprints[role] = hashlib.sha256(placed.encode()).hexdigest()[:16]
            return raw

        scans = []
        for side, image in (("fixed", self.fixed), ("moving", self.moving)):
            raw = load(f"{side} image", image)
            scan = Scan.of(image.name, raw, image.geometry, options.dtype, clip=clip)
            if (source := getattr(options, f"{side}_mask")) is not None:
                mask = open_image(source, self.comm, spacing=self.spacing, role=f"{side} mask")
                raw = load(f"{side} mask", mask)
                scan = replace(scan, mask=Mask.of(mask.name, raw, _placement(mask, image)))
            scans.append(scan)

        dark, bright = np.argsort([scan.background for scan in scans])
        if (
            clip
            and options.metric != "mi"
            and scans[bright].background - scans[dark].background > 0.6
        ):
            scans[bright], remedy = with_dark_background(scans[bright], scans[dark])
            name = (self.fixed, self.moving)[bright].name
            notes.warn(f"only {name} has a bright background, so for matching {remedy}")
        return scans[0], scans[1], fingerprints

    def warped(self, mapping: Mapping) -> Field:
        """The moving image in its own units on the fixed grid; a picture keeps its type too."""
        raw = self.moving.read()
        warped = pulled(mapping, raw, self.moving.geometry)
        return (
            as_picture(warped, raw.values.dtype) if mapping.geometry.kind == "picture" else warped
        )


def _placement(mask: Image, image: Image) -> Geometry:
    """A mask lies where its header says. With no header, it lies on its image's grid."""
    if mask.geometry.ndim != image.geometry.ndim:
        raise InputError(
            f"{mask.name} is {mask.geometry.ndim}D but {image.name} is {image.geometry.ndim}D; "
            "give a mask on that image's grid"
        )
    if mask.geometry.kind == "medical":
        return mask.geometry
    if mask.geometry.shape != image.geometry.shape:
        raise InputError(
            f"{mask.name} has shape {mask.geometry.shape} and no position of its own, but "
            f"{image.name} has shape {image.geometry.shape}; give a mask on that image's grid"
        )
    return image.geometry
