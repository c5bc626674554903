"""Images of any format, opened by their headers and read as distributed fields."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images.arrays import open_array, open_dataset, open_npy
from parareg.io.source import Source, reading
from parareg.spectral import meter
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, Comm, agreed

ImageLike: TypeAlias = str | os.PathLike[str] | Array

_LUMINANCE = (0.299, 0.587, 0.114)
_FORMATS = (
    ".nii, .nii.gz, .hdr/.img, .mgz, .png, .jpg, .tif, .npy, .h5, .nrrd, .mha or a DICOM folder"
)


@dataclass(frozen=True)
class Image:
    """An image whose header has been checked. `path` is None for an array in memory."""

    name: str
    path: str | None
    source: Source
    comm: Comm

    @property
    def geometry(self) -> Geometry:
        """Its grid."""
        return self.source.geometry

    def read(self, *, colour: bool = False) -> Field:
        """The values of an image that is no series. Collective."""
        (field,) = self.frames(colour=colour)
        return field

    def frames(self, *, colour: bool = False) -> Iterator[Field]:
        """Each frame in turn, in its stored type unless it is scaled. Collective.

        Colours become grey, or with `colour` a component axis.
        """
        comm, shape, axis = self.comm, self.geometry.shape, self.source.slab_axis
        balanced = Layout.balanced(comm, shape)
        layout = balanced if axis is None else Layout.slabs(comm, shape, axis)
        holds = all(layout.local_shape)
        blocks = self.source.blocks(layout.box)
        for frame in range(self.source.frames):
            block = np.empty(0)
            with agreed(comm), meter.files, reading(self.name):
                if holds:
                    block = _plain(next(blocks), len(shape), colour=colour)
                    if frame == self.source.frames - 1:
                        next(blocks, None)  # lets the reader close its file
            dtype, components = comm.bcast((block.dtype, block.shape[: -len(shape)]))
            if not holds:
                block = np.empty((*components, *layout.local_shape), dtype)
            moved = Field(layout, block.astype(dtype, copy=False)).redistribute(balanced)
            yield Field(balanced, np.ascontiguousarray(moved.values))


def open_image(
    image: ImageLike,
    comm: Comm,
    *,
    spacing: Any = None,
    series: bool = False,
    labels: bool = False,
    role: str = "image",
) -> Image:
    """Open a path or an array, and refuse what its header rules out. Collective.

    `spacing` serves sources with no geometry of their own, and `role` names an array in messages.
    """
    is_path = isinstance(image, str | os.PathLike)
    name = os.fspath(image) if isinstance(image, str | os.PathLike) else f"the {role}"
    with agreed(comm), meter.files, reading(name):
        if is_path:
            source = _open_file(name, spacing, labels=labels)
        elif isinstance(image, np.ndarray | list | tuple):
            source = open_array(name, np.asarray(image), spacing)
        else:
            raise InputError(f"{name} must be a path or a NumPy array, not {type(image).__name__}")
        if source.frames > 1 and not series:
            raise InputError(f"{name} is a time series of {source.frames} frames; save one of them")
    return Image(name, str(Path(name).absolute()) if is_path else None, source, comm)


def split_dataset(name: str | os.PathLike[str]) -> tuple[Path, str]:
    """The file and the dataset in `file.h5:/dataset`; any other path has no dataset."""
    found = re.fullmatch(r"(.*\.(?:h5|hdf5|hdf)):(.*)", os.fspath(name), re.IGNORECASE)
    return (Path(found[1]), found[2]) if found else (Path(name), "")


def suffix_of(path: Path) -> str:
    """The extension in lower case, with the one before it if it is .gz."""
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()


def _open_file(name: str, spacing: Any, *, labels: bool) -> Source:
    """Each format's library is imported only when it is needed."""
    path, member = split_dataset(name)
    if path.is_dir():
        from parareg.io.images.nrrd_meta import open_dicom

        return open_dicom(path)
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise InputError(f"{path} is empty; copy or export it again")
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").lower().startswith((b"<!doctype", b"<html", b"<?xml")):
        raise InputError(f"{path} is a web page, not an image; download the file itself")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not an image; run git lfs pull")
    match suffix_of(path):
        case ".nii" | ".nii.gz" | ".hdr" | ".img" | ".hdr.gz" | ".img.gz":
            from parareg.io.images.nifti import open_nifti

            return open_nifti(path)
        case ".mgz" | ".mgh":
            from parareg.io.images.nifti import open_mgh

            return open_mgh(path)
        case ".png" | ".jpg" | ".jpeg" | ".bmp":
            from parareg.io.images.pictures import open_picture

            return open_picture(path, spacing, labels=labels)
        case ".tif" | ".tiff":
            from parareg.io.images.pictures import open_tiff

            return open_tiff(path, spacing, labels=labels)
        case ".nrrd" | ".nhdr" | ".mha" | ".mhd" | ".dcm":
            from parareg.io.images.nrrd_meta import open_itk

            return open_itk(path)
        case ".npy":
            return open_npy(path, spacing)
        case ".h5" | ".hdf5" | ".hdf":
            return open_dataset(path, member, spacing)
    raise InputError(f"{path} is of no format that parareg reads; give {_FORMATS}")


def _plain(block: Array, ndim: int, *, colour: bool) -> Array:
    """Real numbers in the machine's byte order, and grey unless `colour`."""
    if block.dtype.kind == "c":
        block = np.abs(block)
    kind, size = block.dtype.kind, block.dtype.itemsize
    dtype = "u1" if kind == "b" else f"f{min(max(size, 4), 8)}" if kind == "f" else f"{kind}{size}"
    block = block.astype(dtype, copy=False)
    if block.ndim == ndim or colour:
        return block
    if len(block) > 4:
        raise ValueError(f"it has {len(block)} values per pixel")
    channels, alpha = (block[:-1], block[-1]) if len(block) % 2 == 0 else (block, None)
    grey = channels[0] if (channels == channels[0]).all() else np.tensordot(_LUMINANCE, channels, 1)
    if alpha is not None:  # seen over black
        grey = grey * (alpha / (1.0 if kind == "f" else np.iinfo(block.dtype).max))
    return np.asarray(grey if kind == "f" else np.rint(grey), block.dtype)
