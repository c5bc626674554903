"""From opened images to scans that can be matched. Everything here is collective."""

import hashlib
import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import checksum
from parareg.io.images import Image, ImageLike, open_image
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.prepare.scan import Mask, Scan, with_dark_background
from parareg.settings.request import Request
from parareg.settings.tuning import intensities as tuning
from parareg.spectral.field import Field


@dataclass(frozen=True)
class PreparedImage:
    """An image that has been read and scaled. It can serve on either side of many pairs."""

    image: Image
    scan: Scan
    fingerprints: dict[str, str]  # of the image and any mask; the same on any ranks


@dataclass(frozen=True)
class Prepared:
    """Two scans whose intensities are comparable."""

    pair: Pair
    fixed: Scan
    moving: Scan
    fingerprints: dict[str, str]


def prepare(pair: Pair, request: Request, notes: Notes) -> Prepared:
    """Read both images, with the masks that were asked for."""
    fixed, moving = (
        prepare_image(image, request, request[f"{side}_mask"], pair.spacing, side)
        for side, image in (("fixed", pair.fixed), ("moving", pair.moving))
    )
    return paired(pair, fixed, moving, request, notes)


def prepare_image(
    image: Image,
    request: Request,
    mask: ImageLike | None = None,
    spacing: Any = None,
    side: str = "given",
) -> PreparedImage:
    """Read and scale one image. `side` names a mask that is an array."""
    clip = not request.preset(image.geometry.ndim).as_given
    raw = image.read()
    fingerprints = {"image": _fingerprint(raw, image.geometry)}
    scan = Scan.of(image.name, raw, image.geometry, request.dtype, clip=clip)
    if mask is not None:
        opened = open_image(mask, image.comm, spacing=spacing, role=f"{side} mask")
        raw = opened.read()
        fingerprints["mask"] = _fingerprint(raw, opened.geometry)
        scan = replace(scan, mask=Mask.of(opened.name, raw, _placement(opened, image)))
    return PreparedImage(image, scan, fingerprints)


def paired(
    pair: Pair, fixed: PreparedImage, moving: PreparedImage, request: Request, notes: Notes
) -> Prepared:
    """Give two prepared images the same kind of background."""
    sides, scans = {"fixed": fixed, "moving": moving}, [fixed.scan, moving.scan]
    dark, bright = np.argsort([scan.background for scan in scans])
    if (
        not request.preset(fixed.scan.geometry.ndim).as_given
        and request["metric"] != "mi"
        and scans[bright].background - scans[dark].background > tuning.OPPOSITE_BACKGROUNDS
    ):
        scans[bright], remedy = with_dark_background(scans[bright], scans[dark])
        name = (fixed, moving)[bright].image.name
        notes.warn(f"only {name} has a bright background, so for matching {remedy}")
    fingerprints = {
        f"{side} {part}": digest
        for side, each in sides.items()
        for part, digest in each.fingerprints.items()
    }
    return Prepared(pair, scans[0], scans[1], fingerprints)


def _fingerprint(raw: Field, geometry: Geometry) -> str:
    placed = json.dumps([geometry.shape, geometry.matrix.tolist(), checksum(raw)])
    return hashlib.sha256(placed.encode()).hexdigest()[:16]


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
