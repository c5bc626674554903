"""From opened images to scans that can be matched. Everything here is collective."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import checksum
from parareg.io.images import Image, ImageLike, open_image
from parareg.io.images.placing import over
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.prepare.scan import Mask, Scan, with_dark_background
from parareg.settings.metrics import AUTO
from parareg.settings.request import Request
from parareg.settings.tuning import intensities as tuning
from parareg.spectral.field import Field


@dataclass(frozen=True)
class PreparedImage:
    """An image that has been read and scaled. It can serve on either side of many pairs."""

    image: Image
    scan: Scan
    fingerprints: dict[str, str]  # of the image and any mask; the same on any ranks
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class ImagePair:
    """Two scans with comparable intensities, which steer the map with some `weight`."""

    fixed: Scan
    moving: Scan
    weight: float = 1.0
    metric: str = AUTO
    number: int = 0  # of the `--also` that gave it; the main pair has 0
    of_labels: bool = False  # then it shows one group of that pair's labels


@dataclass(frozen=True)
class Prepared:
    """All image pairs of a run. The first is the main pair, whose files `pair` has opened."""

    pair: Pair
    pairs: tuple[ImagePair, ...]
    fingerprints: dict[str, str]

    @property
    def fixed(self) -> Scan:
        """The main fixed scan, on whose grid the map is exported."""
        return self.pairs[0].fixed

    @property
    def moving(self) -> Scan:
        """The main moving scan."""
        return self.pairs[0].moving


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
    fingerprints = {"image": fingerprint(raw, image.geometry)}
    scan = Scan.of(image.name, raw, image.geometry, request.dtype, clip=clip)
    if mask is None:
        return PreparedImage(image, scan, fingerprints)
    opened, placed, doubt = open_mask(mask, image, spacing, side)
    raw = opened.read()
    fingerprints["mask"] = fingerprint(raw, opened.geometry)
    scan = scan.masked(Mask.of(opened.name, raw, placed))
    return PreparedImage(image, scan, fingerprints, (doubt,) if doubt else ())


def open_mask(
    mask: ImageLike, image: Image, spacing: Any, side: str
) -> tuple[Image, Geometry, str | None]:
    """An image's mask, where it lies, and any doubt about that."""
    grid = image.geometry
    opened = open_image(mask, image.comm, spacing=spacing, role=f"{side} mask", ndim=grid.ndim)
    opened = opened.no_finer_than(min(grid.spacing), labels=True)
    return opened, *_placement(opened, image)


def paired(
    pair: Pair, fixed: PreparedImage, moving: PreparedImage, request: Request, notes: Notes
) -> Prepared:
    """Give two prepared images the same kind of background."""
    sides, scans = {"fixed": fixed, "moving": moving}, [fixed.scan, moving.scan]
    for message in (*fixed.warnings, *moving.warnings):
        notes.warn(message)
    dark, bright = np.argsort([scan.background for scan in scans])
    if (
        not request.preset(fixed.scan.geometry.ndim).as_given
        and not request.asked_for_multimodal
        and scans[bright].background - scans[dark].background > tuning.OPPOSITE_BACKGROUNDS
        and scans[bright].has_background
    ):
        scans[bright], remedy = with_dark_background(scans[bright], scans[dark])
        name = (fixed, moving)[bright].image.name
        notes.warn(f"only {name} has a bright background, so for matching {remedy}")
    fingerprints = {
        f"{side} {part}": digest
        for side, each in sides.items()
        for part, digest in each.fingerprints.items()
    }
    return Prepared(pair, (ImagePair(scans[0], scans[1]),), fingerprints)


def fingerprint(raw: Field, geometry: Geometry) -> str:
    """A digest of an image's values and place."""
    placed = json.dumps([geometry.shape, geometry.matrix.tolist(), checksum(raw)])
    return hashlib.sha256(placed.encode()).hexdigest()[:16]


def _placement(mask: Image, image: Image) -> tuple[Geometry, str | None]:
    """A mask lies where its header says. With no header, it lies on its image's grid."""
    if mask.geometry.ndim != image.geometry.ndim:
        raise InputError(
            f"{mask.name} is {mask.geometry.ndim}D but {image.name} is {image.geometry.ndim}D; "
            "give a mask on that image's grid"
        )
    own, grid = mask.geometry, image.geometry
    shapes = [grid.shape, grid.finest.shape]
    shapes += [grid.shape[::-1]] if own.x_is_last and grid.kind == "medical" else []
    if not own.is_placed and own.shape not in shapes:
        raise InputError(
            f"{mask.name} has shape {own.shape} and no position of its own, but "
            f"{image.name} has shape {grid.finest.shape}; give a mask on that image's grid"
        )
    return over(mask.name, own, grid)
