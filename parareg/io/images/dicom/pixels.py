"""The values of DICOM frames, which pydicom decodes."""

import hashlib
import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.images.dicom.files import Slice, read_file
from parareg.io.source import from_extra, reading
from parareg.spectral.ranks import Array


def digest(each: Slice) -> bytes:
    """A digest of a slice's stored values."""
    return hashlib.sha256(next(values_of([each], None, as_shown=False)).tobytes()).digest()


def common_type(slices: list[Slice]) -> np.dtype[Any] | None:
    """The narrowest type for all rescaled values, as in ITK; None if none is rescaled."""
    scalings = {each.scaling for each in slices}
    if scalings == {(1, 0)} or slices[0].samples:
        return None
    header = slices[0].header
    if "PixelData" not in header or any(number % 1 for pair in scalings for number in pair):
        return np.dtype(np.float64)
    span = 2 ** min(int(header.BitsStored), 64)
    stored = (-span // 2, span // 2 - 1) if header.PixelRepresentation else (0, span - 1)
    ends = [slope * end + intercept for slope, intercept in scalings for end in stored]
    kinds = [np.iinfo(f"{'i' if min(ends) < 0 else 'u'}{size}") for size in (1, 2, 4)]
    fitting = (kind.dtype for kind in kinds if kind.min <= min(ends) and max(ends) <= kind.max)
    return next(fitting, np.dtype(np.float64))


def values_of(
    slices: list[Slice], dtype: np.dtype[Any] | None, *, as_shown: bool
) -> Iterator[Array]:
    """Slices of any files, which are rescaled if a type is given. Each file is opened once."""
    by_file: dict[Path, list[Slice]] = defaultdict(list)
    for each in slices:
        by_file[each.path].append(each)
    waiting: dict[Slice, Array] = {}
    for each in slices:
        if each not in waiting:
            with reading(each.path):
                own = by_file[each.path]
                waiting |= zip(own, decoded(own, as_shown=as_shown), strict=True)
        values, (slope, intercept) = waiting.pop(each), each.scaling
        yield values if dtype is None else (values * np.float64(slope) + intercept).astype(dtype)


def decoded(slices: list[Slice], *, as_shown: bool = False) -> Iterator[Array]:
    """Some slices of one file in turn, each as (row, column), with any colours first."""
    if not slices:
        return
    path, header = slices[0].path, slices[0].header
    pixels = from_extra("pydicom.pixels", "dicom", f"reading {path}")
    syntax, shown = header.file_meta.TransferSyntaxUID, header.get("PhotometricInterpretation")
    try:
        is_known = pixels.get_decoder(syntax).is_available
    except NotImplementedError:
        is_known = False
    if not is_known:
        raise InputError(
            f"{path} is compressed as {syntax.name}, for which no decoder is installed; "
            "install the extra parareg[dicom], or export it without compression"
        )
    # From a path, pydicom reads only the frames that are asked for, but not from every file.
    is_large = (
        (header.get("NumberOfFrames") or 1) != 1 and header.preamble and not syntax.is_deflated
    )
    runs = [list(run) for _, run in groupby(slices, lambda each: each.frame)]  # of a mosaic's tiles
    indices = [run[0].frame for run in runs]
    with warnings.catch_warnings(action="ignore"):
        if (
            header.BitsAllocated == 1
            and header.Rows * header.Columns % 8
            and not syntax.is_encapsulated
        ):
            frames = (_unaligned_bits(pixels, header, index) for index in indices)
        else:
            frames = pixels.iter_pixels(path if is_large else read_file(path), indices=indices)
    for run in runs:
        try:
            with warnings.catch_warnings(action="ignore"):
                values = next(frames)
        except RuntimeError as error:  # Each decoder reads only some variants of its compression.
            raise InputError(
                f"no installed decoder can unpack the pixels of {path}, which are {syntax.name} "
                f"({str(error).splitlines()[-1].strip()[:200]}); export it without compression"
            ) from error
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
        if as_shown and shown == "PALETTE COLOR":
            values = pixels.apply_color_lut(values, header)[..., :3]
        elif as_shown and shown == "MONOCHROME1" and values.dtype.kind in "iu":  # 0 is white
            values = ~values if values.dtype.kind == "i" else 2**header.BitsStored - 1 - values
        if values.shape[:2] != (header.Rows, header.Columns):
            raise ValueError("its pixels have another size than its header says")
        for each in run:
            part = values[each.window or ...]
            yield np.moveaxis(part, -1, 0) if part.ndim == 3 else part


def _unaligned_bits(pixels: Any, header: Any, frame: int) -> Array:
    """A frame of single bits that may begin within a byte, which pydicom 3.0 fails to cut out."""
    size = header.Rows * header.Columns
    first, skipped = divmod(frame * size, 8)
    bits = pixels.unpack_bits(header.PixelData[first : first + size // 8 + 2])
    return np.reshape(bits[skipped : skipped + size], (header.Rows, header.Columns))
