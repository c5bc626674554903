"""Mosaics: a volume's slices side by side in one picture, placed by a manufacturer's own tags."""

from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np

from parareg.io.images.dicom.tags import listed, number, numbers, private
from parareg.spectral.ranks import Array

_MAKERS = {"MOSAIC": "Siemens", "VFRAME": "United Imaging"}  # by their words in ImageType
_UIH_SLICES = 0x0065, 0x1051  # a sequence with an item for each slice


class Tile(NamedTuple):
    """One slice of a mosaic: its rows and columns in the picture, and its place in the world."""

    window: tuple[slice, slice]
    corner: Array
    directions: Array


def maker_of(header: Any) -> str | None:
    """The manufacturer whose kind of mosaic a file is; None if it is no mosaic."""
    kinds = listed(header.get("ImageType"))
    return next((maker for word, maker in _MAKERS.items() if word in kinds), None)


def tiles_of(header: Any) -> list[Tile]:
    """A mosaic's slices; none if the tags that place them have been removed."""
    is_siemens = maker_of(header) == "Siemens"
    places = _of_siemens(header) if is_siemens else _of_united_imaging(header)
    if not places:
        return []
    across = ceil(sqrt(len(places)))
    down = across if is_siemens else ceil(len(places) / across)
    if header.Rows % down or header.Columns % across:
        return []
    rows, columns = header.Rows // down, header.Columns // across
    windows = (
        (slice(row * rows, (row + 1) * rows), slice(column * columns, (column + 1) * columns))
        for row, column in np.ndindex(down, across)
    )
    return [Tile(window, *place) for window, place in zip(windows, places, strict=False)]


def _of_siemens(header: Any) -> list[tuple[Array, Array]]:
    """The CSA header has the number of slices, and the direction in which they follow."""
    from nibabel.nicom import csareader, dicomwrappers

    directions = numbers(header.get("ImageOrientationPatient"), 6)
    step = number(header.get("SpacingBetweenSlices")) or number(header.get("SliceThickness"))
    try:
        csa = csareader.get_csa_header(header)
        normal = csa and csareader.get_slice_normal(csa)
        if normal is None or directions is None or not step:
            return []
        mosaic = dicomwrappers.MosaicWrapper(header, csa)
    except (csareader.CSAError, dicomwrappers.WrapperError):
        return []
    if mosaic.image_position is None or not 0 < mosaic.n_mosaic <= header.Rows:
        return []
    corners = mosaic.image_position + np.outer(np.arange(mosaic.n_mosaic), abs(step) * normal)
    return [(corner, directions.reshape(2, 3)) for corner in corners]


def _of_united_imaging(header: Any) -> list[tuple[Array, Array]]:
    items, places = private(header, *_UIH_SLICES), []
    for item in () if isinstance(items, bytes) else listed(items):
        stated = item.get("ImageOrientationPatient") or header.get("ImageOrientationPatient")
        corner, directions = numbers(item.get("ImagePositionPatient"), 3), numbers(stated, 6)
        if corner is None or directions is None:
            return []
        places.append((corner, directions.reshape(2, 3)))
    return places
