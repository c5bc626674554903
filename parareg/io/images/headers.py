"""Headers of the formats that are raw values after a header, so that we can stream them."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer.mghformat import MGHImage

from parareg.io.drafts import drafted, writing
from parareg.io.geometry import RAS_TO_LPS, Geometry
from parareg.io.images.nifti import MGH_DATA_OFFSET
from parareg.io.nifti_header import file_axes
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, agreed, on_root

_C_TYPES = {
    "i1": "char",
    "i2": "short",
    "i4": "int",
    "i8": "long_long",
    "f4": "float",
    "f8": "double",
}


def _mgh(geometry: Geometry, dtype: np.dtype[Any], frames: int) -> bytes:
    shape, placement = file_axes(geometry)
    nothing = np.broadcast_to(np.zeros((), dtype), (*(*shape, 1)[:3], frames)[: 3 + (frames > 1)])
    header = MGHImage(nothing, RAS_TO_LPS @ placement).header
    return bytes(header.binaryblock[:90]).ljust(MGH_DATA_OFFSET, b"\0")


def _npy(geometry: Geometry, dtype: np.dtype[Any], frames: int) -> bytes:
    shape = geometry.shape if frames == 1 else (*(*geometry.shape, 1)[:3], frames)
    header = io.BytesIO()
    described = {"descr": dtype.str, "fortran_order": True, "shape": shape}
    np.lib.format.write_array_header_1_0(header, described)
    return header.getvalue()


def _nrrd(geometry: Geometry, dtype: np.dtype[Any], _: int) -> bytes:
    shape, axes, origin = _itk_axes(geometry)
    space = "space: left-posterior-superior" if len(shape) == 3 else "space dimension: 2"
    directions = " ".join(f"({_listed(axis, ',')})" for axis in axes.T)
    return (
        f"NRRD0004\ntype: {_C_TYPES[dtype.str[1:]] if dtype.kind == 'f' else dtype.name}\n"
        f"dimension: {len(shape)}\n{space}\nsizes: {_listed(shape)}\n"
        f"space directions: {directions}\n"
        f"space origin: ({_listed(origin, ',')})\nendian: little\nencoding: raw\n\n"
    ).encode()


def _meta_image(geometry: Geometry, dtype: np.dtype[Any], _: int) -> bytes:
    shape, axes, origin = _itk_axes(geometry)
    spacing = np.linalg.norm(axes, axis=0)
    element = ("u" if dtype.kind == "u" else "") + _C_TYPES[dtype.str[1:].replace("u", "i")]
    return (
        f"ObjectType = Image\nNDims = {len(shape)}\nBinaryData = True\n"
        f"BinaryDataByteOrderMSB = False\nTransformMatrix = {_listed((axes / spacing).T)}\n"
        f"Offset = {_listed(origin)}\nElementSpacing = {_listed(spacing)}\n"
        f"DimSize = {_listed(shape)}\nElementType = MET_{element.upper()}\n"
        "ElementDataFile = LOCAL\n"
    ).encode()


HEADERS: dict[str, Callable[[Geometry, np.dtype[Any], int], bytes]] = {
    ".mgz": _mgh,
    ".npy": _npy,
    ".nrrd": _nrrd,
    ".mha": _meta_image,
}


def write_tiff_stack(path: Path, field: Field) -> None:
    """Have tifffile lay the pages out, then fill them one rank after another. Collective."""
    import tifffile

    layout, comm = field.layout, field.layout.comm
    with drafted(path, comm) as draft:

        def lay_out() -> int:
            with writing(path):
                place = tifffile.imwrite(
                    draft,
                    shape=layout.shape,
                    dtype=field.values.dtype,
                    photometric="minisblack",
                    returnoffset=True,
                )
            assert place is not None  # uncompressed pages lie in one run
            return place[0]

        offset = on_root(comm, lay_out)
        slab = field.redistribute(layout.slabs(comm, layout.shape))
        for turn in range(comm.size):
            with agreed(comm), writing(path):
                if turn == comm.rank and slab.values.size:
                    with draft.open("r+b") as file:
                        file.seek(offset + slab.layout.box[0].start * slab.values[0].nbytes)
                        file.write(slab.values.tobytes())


def _itk_axes(geometry: Geometry) -> tuple[tuple[int, ...], Array, Array]:
    shape, placement = file_axes(geometry)
    return shape, placement[: len(shape), : len(shape)], placement[: len(shape), 3]


def _listed(values: Any, separator: str = " ") -> str:
    return separator.join(map(str, np.ravel(values).tolist()))
