"""Parts of a TIFF file's pages, decoded without the rest."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TIFF, TiffFile

from parareg.errors import InputError
from parareg.io.images import pictures
from parareg.io.source import check_holds
from parareg.spectral.ranks import Array

# What tifffile logs before it goes on with fewer pages, or with zeros in their place.
# Tag 270 is the description, without which channels and frames would pass for planes.
# The words tell: the levels at which they are logged change from one tifffile to the next.
_LOSS = re.compile(
    "invalid (page offset|offset to)|corrupted (file|tag list of page)|TiffTag 270 .* invalid value"
    "|truncated (strip|tile)|missing (data offset|data ByteCounts|ByteCounts)|zero byte count"
    "|series (failed to reshape|metadata specify)|(ImageJ series|MMStack) is missing"
)


@contextmanager
def opened(path: Path, **flags: Any) -> Iterator[Any]:
    """The file. Where tifffile only logs that a part is lost, this raises."""

    def screen(record: logging.LogRecord) -> bool:
        if _LOSS.search(message := record.getMessage()):
            complaints.append(message)
        return False

    complaints: list[str] = []
    logger = logging.getLogger("tifffile")
    level = logger.level
    logger.setLevel(logging.WARNING)  # the caller may have silenced it
    logger.addFilter(screen)
    try:
        with warnings.catch_warnings(action="ignore"), TiffFile(path, **flags) as tiff:
            yield tiff
    finally:
        logger.removeFilter(screen)
        logger.setLevel(level)
    if complaints:
        raise ValueError(complaints[0])


def rows_of(path: Path, series: Any, index: int, rows: slice) -> Array:
    """Some rows of a series' page, as (samples, planes, rows, columns)."""
    key, file = series.keyframe, series.parent.filehandle
    apart, depth, height, width, together = key.shaped
    is_here = key.parent is series.parent and not series.is_multifile
    # A huge ImageJ file lists only its first page.
    if is_here and series.dataoffset is not None and apart * depth == 1:
        dtype = np.dtype(series.parent.byteorder + key.dtype.char)
        file.seek(
            series.dataoffset + (index * height + rows.start) * width * together * dtype.itemsize
        )
        shape = (1, 1, rows.stop - rows.start, width, together)
        values = file.read_array(dtype, prod(shape)).reshape(shape)
    else:
        if (page := series[index]) is None:
            raise InputError(
                f"{path} lacks some of its planes; if they are in other files, keep those "
                "beside it under their own names"
            )
        file = page.parent.filehandle
        path = path if is_here else Path(file.path)
        if not _can_decode(key):
            return _through_pillow(path, page)[:, None, rows]
        with ExitStack() as closing:
            if file.closed:  # It is another file of a set, which may have thousands.
                file.open()
                closing.callback(file.close)
            values = _decoded(path, page, rows)
    samples_first: Array = np.moveaxis(values, -1, 0)
    return samples_first.reshape(apart * together, *samples_first.shape[2:])


def _decoded(path: Path, page: Any, rows: slice) -> Array:
    """From only the strips or tiles that hold the rows."""
    key, file = page.keyframe, page.parent.filehandle
    apart, depth, height, width, together = key.shaped
    ends = np.add(page.dataoffsets, page.databytecounts, dtype=float)
    check_holds(path, int(ends.max()), file.size)
    if key.is_tiled:
        check_holds(path, key.tilelength * key.tilewidth * key.tiledepth * together)
    if rows.stop - rows.start == height or depth > 1 or key.is_contiguous:
        return np.asarray(page.asarray(maxworkers=1).reshape(key.shaped)[:, :, rows])
    values = np.zeros((apart, 1, rows.stop - rows.start, width, together), key.dtype)
    step = key.tilelength if key.is_tiled else key.rowsperstrip
    across, down = ceil(width / key.tilewidth) if key.is_tiled else 1, ceil(height / step)
    tables = {"jpegtables": page.jpegtables, "jpegheader": key.jpegheader}
    for index, (offset, size) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
        top = index // across % down * step
        if size and top < rows.stop and rows.start < top + step:
            file.seek(offset)
            part, (sample, _, _, left, _), _ = key.decode(file.read(size), index, **tables)
            part = part[:, max(rows.start - top, 0) : rows.stop - top, : width - left]
            first = max(top - rows.start, 0)
            values[sample, :, first : first + part.shape[1], left : left + part.shape[2]] = part
    return values


def _can_decode(key: Any) -> bool:
    try:
        import imagecodecs  # noqa: F401
    except ImportError:
        plain = key.compression in (1, 8, 32773, 32946) and key.predictor in (1, 2)
        return bool(plain and key.bitspersample in (1, 8, 16, 32, 64, 128))
    return key.compression in TIFF.DECOMPRESSORS


def _through_pillow(path: Path, page: Any) -> Array:
    """Pillow has the usual compressions of 8-bit and grey pages, and needs no extra."""
    key = page.keyframe
    if key.samplesperpixel == 1 or key.bitspersample == 8:
        try:
            with pictures.opened(path) as picture:
                picture.seek(page.index)
                values = pictures.pixels(picture, labels=True)
            if key.photometric != 0 and key.tags.valueof(pictures.ORIENTATION_TAG, 1) == 1:
                return values.astype(key.dtype).reshape(-1, key.imagelength, key.imagewidth)
        except OSError:
            pass
    raise InputError(
        f"{path} has {key.bitspersample}-bit samples in the compression "
        f"{getattr(key.compression, 'name', key.compression)}, which need imagecodecs; install "
        "the extra parareg[microscopy], or save it without compression"
    )
