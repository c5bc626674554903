"""report.png of a result, from its fields and its two input images. Collective."""

from pathlib import Path
from typing import Any

from parareg.analysis.views import View, growth_of, views
from parareg.errors import InputError
from parareg.io.atomic import check_writable
from parareg.io.images import Image, ImageLike, open_image
from parareg.prepare.pair import as_registered
from parareg.results.further import further_views
from parareg.results.large import shown
from parareg.results.pair_map import PairMap
from parareg.settings.metrics import shows_two_contrasts
from parareg.spectral.field import Field
from parareg.spectral.ranks import Comm, agreed


def check_report_path(path: Path, comm: Comm) -> None:
    """Refuse a place that cannot take the report."""
    if path.suffix.lower() != ".png":
        raise InputError(f"the report is a PNG picture, so {path} must end in .png")
    check_writable(path, comm)


def draw_report(
    pair_map: PairMap,
    images: tuple[Image, Image],
    summary: dict[str, Any],
    history: list[dict[str, Any]],
) -> bytes:
    """The PNG file on rank 0, which is sent only the planes that it shows."""
    from parareg.analysis.report import MOSAIC, draw  # Only a run with a report pays for Pillow.
    from parareg.results.slices import slices_of

    comm, picture = pair_map.comm, b""
    pair_map, binned = shown(pair_map, summary)
    images = binned(images[0]), binned(images[1])
    fixed, warped = images[0].read(), pair_map.placed("warped").field
    slices = slices_of(pair_map, (fixed, warped), summary, MOSAIC, weighted=True)
    found = _views(pair_map, fixed, warped, images[1])
    growth = growth_of(*(pair_map.placed(name).field for name in ("jacobian", "foreground")))
    further = further_views(pair_map, images, summary, found)
    with agreed(comm):
        if comm.rank == 0:
            title = " onto ".join(_printable(Path(image.name).name) for image in images[::-1])
            rows = [(_printable(caption, 160), view, mixed) for caption, view, mixed in further]
            overlays = shows_two_contrasts(summary)
            picture = draw(found, slices, title, growth, summary, history, rows, overlays=overlays)
    return picture


def views_of(pair_map: PairMap, fixed: Image, moving: Image) -> list[View]:
    """The planes that a report shows, on rank 0."""
    return _views(pair_map, fixed.read(), pair_map.placed("warped").field, moving)


def _views(pair_map: PairMap, fixed: Field, warped: Field, moving: Image) -> list[View]:
    fields = {name: pair_map.placed(name).field for name in ("jacobian", "foreground")}
    fields |= {"fixed": fixed, "warped": warped}
    return views(pair_map.mapping(), fields, moving.read(), pair_map.moving)


def reopened(
    pair_map: PairMap, summary: dict[str, Any], side: str, given: ImageLike | None
) -> Image:
    """One of the registered images: `given`, or else where the summary says."""
    inputs, options = summary["inputs"], summary["options"]
    remedy = f"give the {side} image with --{side}"
    source = inputs[side] if given is None else given
    if source is None:
        raise InputError(f"the {side} image was an array, which the result does not keep; {remedy}")
    try:
        how = {"spacing": inputs["spacing"], "channel_axis": options.get("channel_axis")}
        image = open_image(source, pair_map.comm, role=f"{side} image", **how)
        image = as_registered(image, side, getattr(pair_map, side), options.get("channel"))
    except InputError as error:
        raise InputError(f"{error}, or {remedy}") from error
    if not image.geometry.same_grid(getattr(pair_map, side)):
        raise InputError(f"{image.name} is not on the grid that was registered; {remedy}")
    return image


def _printable(name: str, most: int = 60) -> str:
    return "".join(each if each.isprintable() else "?" for each in name[-most:])
