"""The files of a segmentation. Everything here is collective."""

from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from parareg.analysis.views import planes
from parareg.io.atomic import write_bytes
from parareg.io.export import warped_suffix, write_image, write_series
from parareg.io.geometry import Geometry
from parareg.io.images import open_image
from parareg.io.images.placing import millimetres_of
from parareg.io.source import Legend
from parareg.prepare.scan import Scan
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, on_root, reduce
from parareg.workflows.batch.contents import PICTURES, VOLUMES
from parareg.workflows.batch.table import Row, as_csv
from parareg.workflows.segment.fusing import Fused

CONFIDENCE = "confidence.nii.gz"


def write_fused(folder: Path, fused: Fused, names: Array, spacing: Any) -> dict[str, Any]:
    """Write the labels, the confidence and the volumes, and return what the manifest keeps."""
    layout, grid = fused.numbers.layout, fused.grid
    name, labels = f"labels{warped_suffix(grid, names.dtype)}", names[fused.numbers.values]
    write_series(folder / name, [Field(layout, labels)], 1, grid, legend=Legend(labels=True))
    write_image(folder / CONFIDENCE, fused.confidence, grid.as_exported)
    volumes = _volumes(fused, names, _voxel_volume(grid, is_given=spacing is not None))
    write_bytes(folder / VOLUMES, as_csv(volumes, list(volumes[0])), layout.comm)
    return {"image": name, "also": [CONFIDENCE], "volumes": volumes}


def draw_segmentation(folder: Path, labels: str, image: Scan) -> None:
    """Draw the written labels over the image, and their confidence."""
    comm, grid = image.values.layout.comm, image.geometry
    named = open_image(folder / labels, comm, labels=True).read()
    confidence = open_image(folder / CONFIDENCE, comm).read()
    if grid.x_is_last:  # NIfTI has a picture's axes the other way round.
        own = [np.arange(side.start, side.stop) for side in named.layout.box[::-1]]
        confidence = Field(named.layout, np.ascontiguousarray(confidence.fetch(own).T))
    shown = planes(grid, Field(named.layout, (named.values != 0).view(np.uint8)))
    cuts = [[plane.cut(each) for each in (image.values, named, confidence)] for plane in shown]

    def picture() -> bytes:
        from parareg.workflows.segment.picture import draw

        return draw(shown, cuts)

    write_bytes(folder / PICTURES["segment"], on_root(comm, picture), comm)


def _volumes(fused: Fused, names: Array, voxel: float) -> list[Row]:
    """A row for each label of any atlas, even if it has won no voxel."""
    numbers, weights = fused.numbers.values.ravel(), (None, fused.confidence.values.ravel())
    tallies = [np.bincount(numbers, each, len(names)) for each in weights]
    counts, sums = reduce(fused.numbers.layout.comm, tallies).tolist()
    return [
        {
            "label": label,
            "voxels": int(count),
            "volume": float(f"{count * voxel:.7g}"),
            "confidence": round(summed / count, 4) if count else None,
        }
        for label, count, summed in zip(names.tolist(), counts, sums, strict=True)
        if label
    ]


def _voxel_volume(grid: Geometry, *, is_given: bool) -> float:
    """In millimetres. A picture whose file states no length counts pixels."""
    if grid.kind == "picture" and not is_given and (sizes := millimetres_of(grid)):
        return prod(sizes)
    return abs(float(np.linalg.det(grid.as_exported.matrix)))
