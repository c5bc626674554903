"""The further pairs of `--also`: opened beside the main pair, and prepared. All collective."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

from numpy.linalg import inv

from parareg.errors import InputError
from parareg.io.images import Image, ImageLike, open_image, split_dataset
from parareg.io.images.parts import described, is_averaged
from parareg.io.images.placing import over
from parareg.prepare.labels import Regions, grouped
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.prepare.reading import ImagePair, Prepared, PreparedImage, fingerprint, paired
from parareg.prepare.scan import Scan
from parareg.settings import metrics
from parareg.settings.further import Also
from parareg.settings.request import AN_ARRAY, Request
from parareg.spectral.field import Field
from parareg.spectral.ranks import on_root

_SIDES = ("fixed", "moving")


@dataclass(frozen=True)
class Opened:
    """A further pair of which only the headers have been read. `number` counts from 1."""

    number: int
    asked: Also  # with absolute paths
    images: tuple[Image, Image]

    @property
    def voxels(self) -> int:
        """Those that will be read."""
        return sum(prod(image.geometry.shape) for image in self.images) if self.asked.weight else 0


def open_further(pair: Pair, request: Request, notes: Notes) -> list[Opened]:
    """Refuse what the headers rule out, for pairs without weight too."""
    stored, opened = request.inherited.get("also") or (), []
    for number, asked in enumerate(request["also"] or (), 1):
        if asked.metric == metrics.AUTO and number <= len(stored):
            asked = asked._replace(metric=stored[number - 1].metric)
        if not metrics.has_hessian(asked.metric) and request["optimizer"] != "lbfgs":
            raise InputError(
                f"the metric {asked.metric} of further pair {number} has no Hessian for "
                f"--optimizer {request['optimizer']}; use lbfgs"
            )
        images, how = [], {"spacing": pair.spacing, "channel_axis": request["channel_axis"]}
        for side, main in zip(_SIDES, (pair.fixed, pair.moving), strict=True):
            role = f"{side} image of further pair {number}"
            image, doubt = open_beside(getattr(asked, side), main, role, how)
            for message in filter(None, (*image.source.warnings, doubt)):
                notes.warn(message)
            if is_averaged(samples := image.source.legend.samples):
                notes.warn(
                    f"{image.name} has {len(samples)} channels, whose mean is matched; "
                    "to choose one, write FILE@CHANNEL"
                )
            if image.path:
                asked = asked._replace(**{side: image.path})
            images.append(image)
        opened.append(Opened(number, asked, (images[0], images[1])))
    return opened


def open_beside(
    source: ImageLike, main: Image, role: str, how: dict[str, Any]
) -> tuple[Image, str | None]:
    """An image, or the channel in `FILE@CHANNEL`, placed in `main`'s world; and any warning."""
    grid, channel = main.geometry, ""
    if isinstance(source, str):
        if source == AN_ARRAY:
            raise InputError(f"the {role} was an array, which a run does not keep; give it again")
        name = source
        source, channel = on_root(main.comm, lambda: file_and_channel(name))
    image = open_image(source, main.comm, role=role, ndim=grid.ndim, **how)
    if channel:
        try:
            image = replace(image.channel(channel), path=f"{image.path}@{channel}")
        except InputError as error:
            raise InputError(str(error).replace("give --channel", "after the @, give")) from None
    elif names := image.source.legend.channels:
        raise InputError(
            f"{image.name} has {len(names)} channels; write {image.name}@CHANNEL, "
            f"with one of {described(names)}"
        )
    if image.geometry.ndim != grid.ndim:
        raise InputError(
            f"{image.name} is {image.geometry.ndim}D but {main.name} is {grid.ndim}D; "
            "give --also images of the same space as the main pair's"
        )
    image = image.no_finer_than(min(grid.spacing))
    placed, doubt = over(image.name, image.geometry, grid)
    return image.on(placed), doubt


def with_further(
    prepared: Prepared, opened: Sequence[Opened], request: Request, notes: Notes
) -> Prepared:
    """The main pair with each further one that has a weight. Labels make several of one."""
    pairs, fingerprints = list(prepared.pairs), dict(prepared.fingerprints)
    for each in (each for each in opened if each.asked.weight):
        raws = [image.read() for image in each.images]
        for side, image, raw in zip(_SIDES, each.images, raws, strict=True):
            role = f"{side} image of further pair {each.number}"
            fingerprints[role] = fingerprint(raw, image.geometry)
        labels = _as_labels(each, raws, request, notes)
        sides = labels or _as_intensities(each, raws, prepared.pair, request, notes)
        fixed, moving = (
            _beside(scans, image, prepared, side, request)
            for scans, image, side in zip(sides, each.images, _SIDES, strict=True)
        )
        weight = each.asked.weight / len(fixed)
        metric = metrics.SAME_INTENSITIES if labels else each.asked.metric
        pairs += [
            ImagePair(*scans, weight, metric, each.number, bool(labels))
            for scans in zip(fixed, moving, strict=True)
        ]
    return replace(prepared, fingerprints=fingerprints, pairs=tuple(pairs))


def as_chosen(opened: Sequence[Opened], prepared: Prepared) -> tuple[Also, ...] | None:
    """The option as a run keeps it, so that it goes on with the metrics that it began with."""
    names = {p.number: metrics.LABELS if p.of_labels else p.metric for p in prepared.pairs}
    chosen = (e.asked._replace(metric=names.get(e.number, e.asked.metric)) for e in opened)
    return tuple(chosen) or None


def file_and_channel(text: str) -> tuple[str, str]:
    """The two parts of `FILE@CHANNEL`. The channel is empty for a plain file. Not collective."""
    file, _, channel = text.rpartition("@")
    is_split = file and channel and "/" not in channel and not os.path.exists(text)
    return (file, channel) if is_split and os.path.exists(split_dataset(file)[0]) else (text, "")


def _as_labels(
    each: Opened, raws: list[Field], request: Request, notes: Notes
) -> list[list[Scan]] | None:
    """Each side's scans, if both images are labels."""
    if each.asked.metric not in (metrics.AUTO, metrics.LABELS):
        return None
    insists, found = each.asked.metric == metrics.LABELS, []
    for image, raw in zip(each.images, raws, strict=True):
        regions = Regions.of(raw)
        if regions is None and insists:
            raise InputError(
                f"{image.name} holds no labels; give an image of whole numbers, with 0 for the "
                "background, or another metric"
            )
        if regions is None or not (insists or regions.look_like_labels):
            return None
        found.append(regions)
    groups, names = grouped(*found), " and ".join(image.name for image in each.images)
    if not groups[0]:
        raise InputError(
            f"{names} have no label in common; number them alike, or, if they hold "
            "intensities, give a metric after the weight"
        )
    lone = sorted((found[0].sizes.keys() ^ found[1].sizes.keys()) - {g[0][0] for g in groups})
    if lone:
        shown = ", ".join(map(str, lone[:8])) + ", ..." * (len(lone) > 8)
        notes.warn(f"only one of {names} has these labels, which are left out: {shown}")
    return [
        regions.scans(own, image.geometry, request.dtype)
        for regions, own, image in zip(found, groups, each.images, strict=True)
    ]


def _as_intensities(
    each: Opened, raws: list[Field], main: Pair, request: Request, notes: Notes
) -> list[list[Scan]]:
    clip = not request.preset(main.fixed.geometry.ndim).as_given
    fixed, moving = (
        PreparedImage(i, Scan.of(i.name, raw, i.geometry, request.dtype, clip=clip), {})
        for i, raw in zip(each.images, raws, strict=True)
    )
    # The backgrounds are made alike whatever the main pair's metric turns out to be.
    plain = replace(request, given=request.given | {"metric": metrics.SAME_CONTRAST})
    both = paired(Pair(main.comm, *each.images, main.spacing), fixed, moving, plain, notes)
    return [[both.fixed], [both.moving]]


def _beside(
    scans: list[Scan], image: Image, prepared: Prepared, side: str, request: Request
) -> list[Scan]:
    """The scans under their side's mask, if they lie where its main image does."""
    main: Scan = getattr(prepared, side)
    to_main = inv(main.geometry.matrix) @ image.geometry.matrix
    if all(scan.foreground_box(to_main, main.geometry.shape) is None for scan in scans):
        raise InputError(
            f"{image.name} lies outside {getattr(prepared.pair, side).name} in world space; "
            "check their headers, and that --also names the fixed image first"
        )
    mask = main.mask if request[f"{side}_mask"] is not None else None
    return [scan.masked(mask) if mask else scan for scan in scans]


def with_metrics(prepared: Prepared, main_metric: str) -> Prepared:
    """The pairs that name no metric of their own get that of the main pair."""
    pairs = (
        replace(p, metric=main_metric) if p.metric == metrics.AUTO else p for p in prepared.pairs
    )
    return replace(prepared, pairs=tuple(pairs))
