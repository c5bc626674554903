"""NIfTI and Analyze files."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import isfinite, prod
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io import nifti_fields as fields
from parareg.io.images.handler import Output, Pieces, RawHandler, in_slabs
from parareg.io.images.raw import raw_source, unpacking
from parareg.io.nifti_header import geometry_of, header_for
from parareg.io.oriented import CONVENTIONS, IN_ITK, Oriented
from parareg.io.source import Source, Wanted, check_shape, numbered, sized
from parareg.io.units import frame_interval
from parareg.spectral.field import Box, Field, Shape
from parareg.spectral.ranks import Array

_STEP_UNITS = {0: None, 8: "s", 16: "ms", 24: "us"}  # The other codes are for frequencies.
_LAST_SCALAR_INTENT = 1003  # The codes up to this one mark statistics, estimates and labels.
_VECTORS = "vectors, as a displacement field does"
_INTENTS = {1004: "matrices", 1005: "tensors", 1006: _VECTORS, 1007: _VECTORS, 1010: "quaternions"}
_FSL_INTENTS = range(2006, 2010)
_POSITIONS = (b"Mapping", b"NREG_TRANS")  # the intents' names in the maps of SPM and NiftyReg
_AS_A_TRANSFORM = "give an image, or use it as a transform with parareg compose"


class Nifti(RawHandler):
    """NIfTI-1, NIfTI-2 and Analyze are read, and NIfTI-1 is written."""

    gzipped = (".gz",)

    def open(self, path: Path, wanted: Wanted) -> Source:
        """Open a single file, or either of a header and image pair."""
        start = _start_of(path)
        single = b"n+" in (start[4:6], start[344:346]) and fields.length_of(start)
        header_path = path if single else _sibling(path, ".img", ".hdr")
        data_path = path if single else _sibling(path, ".hdr", ".img")
        start = start if header_path == path else _start_of(header_path)
        length = fields.length_of(start)
        if not (length or (header_path != data_path and fields.is_analyze(start))):
            raise InputError(f"{header_path} is not a NIfTI file, or is truncated; export it again")
        header, order = fields.unpacked(start)
        shape = _shape(path, header["dim"].tolist())
        if header["datatype"] not in fields.TYPES:
            raise InputError(
                f"{path} has the data type {header['datatype']}, which is unknown or not read; "
                "save it as integers or floating point"
            )
        warnings: list[str] = []
        geometry = geometry_of(path, header, shape[:3], warnings)
        offset = max(
            int(_finite(header["vox_offset"])), (length or 0) + 4 if header_path == data_path else 0
        )
        slope, intercept = (_finite(header.get(name, 0)) for name in ("scl_slope", "scl_inter"))
        dtype = np.dtype(fields.TYPES[header["datatype"]]).newbyteorder(order)
        scaling = (slope, intercept) if slope else (1, 0)
        frames, maps = (*shape, 1, 1, 1)[3:5]
        source = raw_source(data_path, geometry, dtype, offset, frames * maps, scaling)
        source.warnings = warnings
        return with_further_axes(path, source, header, frames, maps, wanted)

    def write_pieces(self, output: Output, frames: Iterable[Pieces]) -> None:
        """Stream the slabs of each channel in turn."""
        grid, channels = output.geometry, range(len(output.legend.channels) or 1)
        axis = grid.ndim - 1 if self._is_fortran(grid) else 0
        slabs = (
            Field(slab.layout, slab.values[channel])
            for pieces in frames
            for channel in channels
            for slab in in_slabs(pieces, grid.shape, axis, output.comm)
        )
        self._stream(output, slabs)

    def header(self, output: Output) -> bytes:
        """The header of a single file."""
        return header_for(
            output.geometry, output.dtype, output.frames, output.frame_seconds, legend=output.legend
        )


def with_further_axes(
    name: object, source: Source, header: Any, frames: int, maps: int, wanted: Wanted
) -> Source:
    """A source of `frames * maps` volumes, with the meaning of the fourth and the fifth axis.

    The fifth holds separate maps, as AFNI's sub-bricks are, unless the intent binds them together.
    """
    intent = int(header.get("intent_code", 0))
    if intent in _FSL_INTENTS:
        raise InputError(f"{name} is a warp of FSL's, not an image; {_AS_A_TRANSFORM}")
    are_bound = maps > 1 and (intent > _LAST_SCALAR_INTENT or source.legend.samples)
    oriented = oriented_by(header) if wanted.oriented and frames * maps > 1 else None
    if not oriented and (are_bound or (frames > 1 and intent in _INTENTS)):
        held = _INTENTS.get(intent, f"values of the intent {intent}")
        advice = _AS_A_TRANSFORM if held == _VECTORS else "save each of their components as one"
        raise InputError(f"{name} holds {held}, and is no scalar image; {advice}")
    legend, stored = replace(source.legend, oriented=oriented), source.blocks
    step, unit = _finite(header["pixdim"][4]), int(header.get("xyzt_units", 0)) & 56
    if frames > 1:
        legend = replace(legend, nifti_step=(step, unit))
    if maps > 1:
        legend = replace(legend, channels=numbered(maps), dialect="afni" if frames == 1 else "")

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        return stored(box, [volume % maps * frames + volume // maps for volume in volumes])

    seconds = frame_interval(step, _STEP_UNITS.get(unit, "no time")) if frames > 1 else None
    return replace(source, blocks=blocks, frames=frames, frame_seconds=seconds, legend=legend)


def oriented_by(header: Any) -> Oriented | None:
    """What an intent says of vectors or tensors. Only ITK's own layout tells their axes."""
    intent = int(header.get("intent_code", 0))
    if intent not in (fields.TENSOR_INTENT, fields.DISPLACEMENT_INTENT, fields.VECTOR_INTENT):
        return None
    name = np.asarray(header["intent_name"]).item()
    if name.startswith(_POSITIONS):
        return None
    count = header["dim"][5] if header["dim"][0] >= 5 else 1
    usual = "itk" if count > 1 else None
    if intent == fields.DISPLACEMENT_INTENT:  # ITK's releases disagree on the axes of a 2D one.
        usual = "ras" if count == 3 else None
    named = name.decode(errors="replace")
    if intent == fields.TENSOR_INTENT:
        return Oriented("tensors", named if named in CONVENTIONS else usual, "lower")
    if intent == fields.VECTOR_INTENT and count > 3:  # ITK writes any list of values like this.
        return IN_ITK
    return Oriented("vectors", named if named in CONVENTIONS else None if named else usual)


def _shape(path: Path, dim: list[int]) -> Shape:
    """An axis of length 0, which converters leave behind, counts as one of length 1, as in ITK."""
    if not 1 <= dim[0] <= 7:
        raise ValueError(f"it claims {dim[0]} axes")
    shape = (*dim[1:3], *(max(size, 1) for size in dim[3:]))[: dim[0]]
    if prod(shape[5:]) != 1 or (prod(shape[:3]) == 1 < prod(shape[4:])):
        raise InputError(
            f"{path} has the axes {sized(shape)}, as spectra and CIFTI files do; give an image"
        )
    check_shape(path, shape[:3])
    return shape


def _finite(value: Any) -> float:
    return float(value) if isfinite(value) else 0.0


def _start_of(path: Path) -> bytes:
    with unpacking(path) as stream:
        return stream.read(fields.NIFTI_2)


def _sibling(path: Path, suffix: str, other: str) -> Path:
    """The other file of a pair, in the same case, if `path` has `suffix`. One may be packed."""
    name = path.name
    stem, packing = (name[:-3], name[-3:]) if name.lower().endswith(".gz") else (name, "")
    if not stem.lower().endswith(suffix):
        return path
    plain = stem[:-4] + (other.upper() if stem[-4:].isupper() else other)
    candidates = [path.with_name(plain + ending) for ending in (packing, "", ".gz")]
    return next(filter(Path.exists, candidates), candidates[0])
