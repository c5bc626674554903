"""Images of any format, opened by their headers and read as distributed fields."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images import parts
from parareg.io.images.coarser import serving
from parareg.io.images.formats import open_path, split_dataset
from parareg.io.images.shear import without_shear
from parareg.io.source import Source, Wanted, reading
from parareg.spectral import meter
from parareg.spectral.field import Box, Field, Layout
from parareg.spectral.ranks import Array, Comm, agreed

# A path, an array that may be lazy, an image of nibabel, SimpleITK or ANTsPy, or an `Image`.
ImageLike: TypeAlias = str | os.PathLike[str] | Array | Any

_MOST_BINNED = 2048**3  # voxels, which take a rank some minutes to read
_CELL_LIMITS = 1e-12, 1e12  # millimetres; beyond them, squares overflow single precision


@dataclass(frozen=True)
class Image:
    """An image whose header has been checked. `path` is None for an object in memory."""

    name: str
    path: str | None
    source: Source
    comm: Comm

    @property
    def geometry(self) -> Geometry:
        """Its grid."""
        return self.source.geometry

    def frame(self, index: int) -> "Image":
        """One frame of a time series, as an image of its own. Nothing is read."""
        if not 0 <= index < self.source.frames:
            raise InputError(
                f"{self.name} has no frame {index}; give 0 to {self.source.frames - 1}"
            )
        if self.source.frames == 1:
            return self
        name = f"frame {index} of {self.name}"
        return Image(name, None, parts.one_frame(self.source, index), self.comm)

    def channel(self, channel: str | int) -> "Image":
        """One channel or colour, by its index or its name. Nothing is read."""
        return replace(self, source=parts.one_channel(self.name, self.source, str(channel)))

    def grey(self) -> "Image":
        """The values that `read` gives, a box at a time. Nothing is read."""
        source = self.source

        def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
            return (plain(block, source.legend.samples) for block in source.blocks(box, volumes))

        legend = replace(source.legend, samples=())
        return replace(self, source=replace(source, blocks=blocks, legend=legend))

    def no_finer_than(self, cell: float, *, labels: bool = False) -> "Image":
        """A pyramid's coarsest level with cells of at most `cell` mm; any other image as it is."""
        source, ranks = serving(self.source, cell, labels=labels), self.comm.size
        if source.stored_voxels > _MOST_BINNED * ranks:
            raise InputError(
                f"{self.name} has {source.stored_voxels:.2g} voxels and no coarser level, but a "
                f"rank averages at most {_MOST_BINNED:.2g}; store it with a pyramid, or use "
                f"{-(-source.stored_voxels // _MOST_BINNED)} ranks"
            )
        return replace(self, source=source)

    def binned(self, cell: float, *, labels: bool = False) -> "Image":
        """Any image on cells of at most `cell` mm, as the means of its own, or as their first."""
        return replace(self, source=serving(replace(self.source, pyramid=()), cell, labels=labels))

    def on(self, geometry: Geometry) -> "Image":
        """The same values, at another place."""
        return replace(self, source=replace(self.source, geometry=geometry))

    def read(self, *, colour: bool = False) -> Field:
        """The values of an image that is no series. Collective."""
        (field,) = self.frames(colour=colour)
        return field

    def frames(self, *, colour: bool = False, phase: bool = False) -> Iterator[Field]:
        """Each frame in turn, in its stored type unless it is scaled. Collective.

        Colours become grey. With `colour`, they or the channels are a component axis. Complex
        values become their magnitude, unless `phase` is set.
        """
        comm, source, shape = self.comm, self.source, self.geometry.shape
        channels = len(source.legend.channels)
        if channels and not colour:
            raise InputError(f"{self.name} has {channels} channels; save the one that is meant")
        balanced, axis = Layout.balanced(comm, shape), source.slab_axis
        layout = balanced if axis is None else Layout.slabs(comm, shape, axis)
        holds = all(layout.local_shape)
        blocks = source.blocks(layout.box, range(source.frames * (channels or 1)))
        for frame in range(source.frames):
            block = np.empty(0)
            with agreed(comm), meter.files, reading(self.name):
                if holds:
                    block = (
                        np.stack([next(blocks) for _ in range(channels)])
                        if channels
                        else next(blocks)
                    )
                    block = plain(block, () if colour else source.legend.samples, phase=phase)
                    if frame == source.frames - 1:
                        next(blocks, None)  # lets the reader close its file
            # The files of a folder need not all have one type.
            found = [
                k for k in comm.allgather(holds and (block.dtype, block.shape[: -len(shape)])) if k
            ]
            dtype = np.result_type(*(own for own, _ in found))
            if not holds:
                block = np.empty((*found[0][1], *layout.local_shape), dtype)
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
    channel_axis: int | None = None,
    ndim: int | None = None,
    oriented: bool = False,
) -> Image:
    """Open a path or an object, and refuse what its header rules out. Collective.

    `spacing` and `channel_axis` serve sources with no geometry of their own, and so does `ndim`,
    if the caller knows it. `role` names an object in messages. Vectors and tensors are refused,
    unless `oriented` is set.
    """
    if not isinstance(image, Image):
        is_path = isinstance(image, str | os.PathLike)
        name = os.fspath(image) if isinstance(image, str | os.PathLike) else f"the {role}"
        wanted = Wanted(spacing, labels, channel_axis, ndim, oriented=oriented)
        with agreed(comm), meter.files, reading(name), warnings.catch_warnings(action="ignore"):
            source = _source_of(name, image, wanted, is_path=is_path)
        image = Image(name, str(Path(name).absolute()) if is_path else None, source, comm)
    if image.source.frames > 1 and not series:
        raise InputError(
            f"{image.name} is a time series of {image.source.frames} frames; save one of them"
        )
    return image


def plain(block: Array, samples: tuple[str, ...] = (), *, phase: bool = False) -> Array:
    """Numbers in the machine's byte order; the brightness, if `samples` names its colours.

    They are real, unless `phase` is set.
    """
    if block.dtype.kind == "c":
        if phase and not samples:
            return block.astype(f"c{min(block.dtype.itemsize, 16)}", copy=False)
        block = np.abs(block)
    kind, size = block.dtype.kind, block.dtype.itemsize
    dtype = "u1" if kind == "b" else f"f{min(max(size, 4), 8)}" if kind == "f" else f"{kind}{size}"
    block = block.astype(dtype, copy=False)
    return parts.brightness(block, samples) if samples else block


def _source_of(name: str, image: ImageLike, wanted: Wanted, *, is_path: bool) -> Source:
    try:
        if is_path:
            path, part = split_dataset(name)
            source = open_path(path, wanted._replace(part=part))
        else:
            from parareg.io.images.objects import open_object

            source = open_object(name, image, wanted)
    except MemoryError:  # no sound header takes much
        raise ValueError("its header claims more than the memory holds") from None
    matrix = source.geometry.matrix
    sides = np.linalg.svd(np.nan_to_num(matrix[:-1, :-1]), compute_uv=False)
    if not (np.abs(matrix).max() < _CELL_LIMITS[1] and sides.min() > _CELL_LIMITS[0]):
        raise InputError(f"{name} has a voxel size or a place that cannot be; correct its header")
    return without_shear(name, source, labels=wanted.labels)
