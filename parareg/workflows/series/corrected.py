"""The motion-corrected frames as one file, and the planes of its picture. All collective."""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil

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
from parareg.results.warping import as_picture, warp_field
from parareg.settings.tuning import batches as tuning
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, on_root
from parareg.spectral.sampler import Sampler
from parareg.workflows.batch.command import Batch
from parareg.workflows.batch.contents import PICTURES, member_folder
from parareg.workflows.batch.table import Row
from parareg.workflows.series.frames import Frames


def write_corrected(frames: Frames, rows: list[Row], batch: Batch) -> str:
    """Resample each frame once, and return the name of the file. One frame is held at a time."""
    comm, folder, count = batch.comm, batch.folder.path, len(frames.members)
    anchor = load(member_folder(folder, frames.anchor), comm=comm)
    grid, plane = anchor.fixed.finest, planes(anchor.fixed, anchor.placed("foreground").field)[0]
    suffix, legend = _format(grid, frames)
    stride, cuts = ceil(count / tuning.PICTURED_FRAMES), list[tuple[Array, Array]]()
    draws = not batch.request["no_report"]

    def warped() -> Iterator[Field]:
        for index, (image, raw) in enumerate(_read(frames, batch, colour=bool(legend.names))):
            result = load(member_folder(folder, index), comm=comm)
            source, _ = over(image.name, image.geometry, result.moving)
            moved = warp_field(result.mapping(), raw, source, grid)
            if draws and index % stride == 0:
                cuts.append((_cut(plane, raw, source), _cut(plane, moved, grid)))
            yield as_picture(moved, frames.stored_type)

    seconds = frames.whole.source.frame_seconds if frames.whole else None
    write_series(folder / f"warped{suffix}", warped(), count, grid, seconds, legend)

    def picture() -> bytes:
        from parareg.workflows.series.picture import draw

        before, after = (np.stack(each) for each in zip(*cuts, strict=True))
        height, width = np.take(np.multiply(anchor.fixed.shape, anchor.fixed.spacing), plane.axes)
        return draw((before, after), height / width, stride, frames.anchor, rows)

    if draws:
        write_bytes(folder / PICTURES["series"], on_root(comm, picture), comm)
    return f"warped{suffix}"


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
