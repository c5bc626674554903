"""The motion-corrected frames as one file, their mean, and their picture. All collective."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.analysis.views import Plane, planes
from parareg.io.atomic import write_bytes
from parareg.io.export import holds_samples, warped_suffix, write_series
from parareg.io.geometry import Geometry
from parareg.io.images import Image
from parareg.io.images.parts import is_averaged
from parareg.io.images.placing import over
from parareg.io.source import Legend
from parareg.results.result import load
from parareg.results.series_folder import MEAN
from parareg.results.warping import as_picture, warp_field
from parareg.settings import limits
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import Array, on_root
from parareg.spectral.sampler import Sampler
from parareg.workflows.batch.command import Batch
from parareg.workflows.batch.contents import PICTURES, member_folder
from parareg.workflows.batch.table import Row
from parareg.workflows.series.frames import Frames


def write_corrected(frames: Frames, rows: list[Row], batch: Batch, *, with_mean: bool) -> list[str]:
    """Resample each frame once, and return the names of the files. One is held at a time."""
    comm, folder, count = batch.comm, batch.folder.path, len(frames.members)
    anchor = load(member_folder(folder, frames.anchor), comm=comm)
    grid, plane = anchor.fixed.finest, planes(anchor.fixed, anchor.placed("foreground").field)[0]
    suffix, legend = _format(grid, frames)
    stride, cuts = ceil(count / limits.PICTURED_FRAMES), list[tuple[Array, Array]]()
    draws, mean = not batch.request["no_report"], _Mean()

    def warped() -> Iterator[Field]:
        for index, (image, raw) in enumerate(_read(frames, batch, colour=bool(legend.names))):
            result = load(member_folder(folder, index), comm=comm)
            source, _ = over(image.name, image.geometry, result.moving)
            moved = warp_field(result.mapping(), raw, source, grid)
            if draws and index % stride == 0:
                cuts.append((_cut(plane, raw, source), _cut(plane, moved, grid)))
            if with_mean and index not in frames.blank:
                mean.add(moved)
            yield as_picture(moved, frames.stored_type)

    seconds = frames.whole.source.frame_seconds if frames.whole else None
    names = [f"warped{suffix}", *[f"{MEAN}{suffix}"] * with_mean]
    write_series(folder / names[0], warped(), count, grid, seconds, legend)
    if with_mean:
        still = as_picture(mean.field(), frames.stored_type)
        write_series(folder / names[1], [still], 1, grid, None, legend)

    def picture() -> bytes:
        from parareg.workflows.series.picture import draw

        before, after = (np.stack(each) for each in zip(*cuts, strict=True))
        height, width = np.take(np.multiply(anchor.fixed.shape, anchor.fixed.spacing), plane.axes)
        return draw((before, after), height / width, stride, frames.anchor, rows)

    if draws:
        write_bytes(folder / PICTURES["series"], on_root(comm, picture), comm)
    return names


class _Mean:
    """At each voxel, of the frames that have a value there. Nothing here communicates."""

    def __init__(self) -> None:
        self._layout: Layout | None = None
        self._sum: Any = 0
        self._count: Any = np.float32(0)

    def add(self, frame: Field) -> None:
        known = np.isfinite(frame.values)
        self._layout, self._count = frame.layout, self._count + known
        self._sum = self._sum + np.where(known, frame.values, 0)

    def field(self) -> Field:
        assert self._layout  # A series of blank frames alone has been refused.
        with np.errstate(invalid="ignore"):
            return Field(self._layout, self._sum / self._count)


def _format(grid: Geometry, frames: Frames) -> tuple[str, Legend]:
    """The reference's kind of file, unless that would lose channels."""
    legend, suffix = frames.legend, warped_suffix(grid, frames.stored_type, frames=2)
    if holds_samples(f"warped{suffix}", legend):
        return suffix, legend
    if legend.channels or is_averaged(legend.samples):
        return ".tif", legend
    return suffix, replace(legend, samples=())


def _read(frames: Frames, batch: Batch, *, colour: bool) -> Iterator[tuple[Image, Field]]:
    images = [frames.whole] if frames.whole else (each.open(batch.comm) for each in frames.members)
    for image in images:
        for raw in image.frames(colour=colour, phase=True):
            yield image, raw


def _cut(plane: Plane, field: Field, grid: Geometry) -> Array:
    """The grey values on a plane, on rank 0."""
    if field.values.dtype.kind == "c":
        field = Field(field.layout, np.abs(field.values))
    if field.components:
        field = Field(field.layout, field.values.mean(axis=0, dtype=np.float32))
    indices = transform(inv(grid.matrix) @ plane.geometry.matrix, plane.cells().astype(float))
    asks = field.layout.comm.rank == 0
    return Sampler(field, "nearest")(indices if asks else indices[:, :0]).astype(np.float32)
