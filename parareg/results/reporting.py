"""report.png of a result, from its fields and its two input images. Collective."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from parareg.analysis.views import View, views
from parareg.errors import InputError
from parareg.io.drafts import check_writable, write_bytes
from parareg.io.images import Image, ImageLike, open_image
from parareg.spectral.ranks import agreed

if TYPE_CHECKING:
    from parareg.results.result import Result


def write_report(
    result: "Result", path: Path, fixed: ImageLike | None = None, moving: ImageLike | None = None
) -> None:
    """Draw on rank 0, which is sent only the planes that it shows."""
    comm, picture = result.comm, b""
    if path.suffix.lower() != ".png":
        raise InputError(f"the report is a PNG picture, so {path} must end in .png")
    check_writable(path, comm)
    images = _input(result, "fixed", fixed), _input(result, "moving", moving)
    found = views_of(result, *images)
    with agreed(comm), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a file's name may be in any script
        if comm.rank == 0:
            from parareg.analysis.report import draw

            title = " onto ".join(_printable(Path(image.name).name) for image in images[::-1])
            picture = draw(found, title, result.summary, result.history)
    write_bytes(path, picture, comm)


def views_of(result: "Result", fixed: Image, moving: Image) -> list[View]:
    """The planes that a report shows, on rank 0."""
    fields = {name: result.placed(name).field for name in ("warped", "jacobian", "foreground")}
    return views(result.mapping(), fields | {"fixed": fixed.read()}, moving.read(), result.moving)


def _input(result: "Result", side: str, given: ImageLike | None) -> Image:
    if given is None and result.pair:
        return result.pair.fixed if side == "fixed" else result.pair.moving
    inputs, remedy = result.summary["inputs"], f"give the {side} image with --{side}"
    source = inputs[side] if given is None else given
    if source is None:
        raise InputError(f"the {side} image was an array, which the result does not keep; {remedy}")
    try:
        image = open_image(source, result.comm, spacing=inputs["spacing"], role=f"{side} image")
    except InputError as error:
        raise InputError(f"{error}, or {remedy}") from error
    if not image.geometry.same_grid(getattr(result, side)):
        raise InputError(f"{image.name} is not on the grid that was registered; {remedy}")
    return image


def _printable(name: str) -> str:
    return "".join(each if each.isprintable() else "?" for each in name[-60:])
