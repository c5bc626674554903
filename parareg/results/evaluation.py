"""A result judged by label maps or landmarks, and by the regularity of its map. Collective."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from math import prod
from statistics import fmean
from typing import Any

import numpy as np

from parareg.analysis import overlap
from parareg.analysis.jacobian import regularity
from parareg.analysis.mapping import Mapping, resampled
from parareg.analysis.overlap import Overlap
from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images import ImageLike, open_image
from parareg.io.placed import Placed
from parareg.results.landmarks import landmark_errors
from parareg.results.pair_map import PairMap
from parareg.results.warping import label_map, placement
from parareg.spectral.field import Field
from parareg.spectral.machine import GB, available_bytes
from parareg.spectral.ranks import Comm, anywhere

PROTOCOLS = ("nearest", "paper")


@dataclass(frozen=True)
class Selection:
    """Some label numbers."""

    spans: tuple[range, ...]

    @classmethod
    def of(cls, labels: str | Iterable[int]) -> "Selection":
        """From numbers, or from text such as 1-32,40."""
        parts = labels.split(",") if isinstance(labels, str) else map(str, labels)
        found = [re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", part, re.ASCII) for part in parts]
        spans = tuple(range(int(m[1]), int(m[2] or m[1]) + 1) if m else range(0) for m in found)
        if not spans or not all(spans):
            raise InputError(f"--only must list labels like 1-32,40, not {labels!r}")
        return cls(spans)

    def __contains__(self, label: object) -> bool:
        return any(label in span for span in self.spans)


def evaluate(
    pair_map: PairMap,
    labels: tuple[ImageLike | None, ImageLike | None],
    points: tuple[Any, Any],
    *,
    protocol: str,
    only: str | Iterable[int] | None,
    ras: bool,
) -> dict[str, Any]:
    """What `parareg evaluate --json` prints. `labels` and `points` are fixed, then moving."""
    if protocol not in PROTOCOLS:
        raise InputError(f"--protocol must be {' or '.join(PROTOCOLS)}, not {protocol!r}")
    for kind, sides in {"labels": labels, "points": points}.items():
        if (sides[0] is None) != (sides[1] is None):
            raise InputError(f"--fixed-{kind} and --moving-{kind} go together; give both")
    if labels[0] is None and (only is not None or protocol != PROTOCOLS[0]):
        raise InputError(
            "--only and --protocol are for labels; give --fixed-labels and --moving-labels"
        )
    if points[0] is None and ras:
        raise InputError("--ras is for points; give --fixed-points and --moving-points")
    scores: dict[str, Any] = {"union": None, "mean_label_dice": None, "labels": {}}
    scores["landmarks"] = None if points[0] is None else landmark_errors(pair_map, *points, ras=ras)
    mapping = pair_map.mapping()
    if labels[0] is not None and labels[1] is not None:
        wanted = None if only is None else Selection.of(only)
        fixed = read_labels(labels[0], "fixed labels", pair_map.fixed, wanted, pair_map.comm)
        moving = read_labels(labels[1], "moving labels", pair_map.moving, wanted, pair_map.comm)
        scores |= (_as_in_paper if protocol == "paper" else _by_nearest)(fixed, moving, mapping)
    measured = regularity(mapping, pair_map.placed("foreground").field)
    return {
        "protocol": protocol,
        **scores,
        "det_f": measured.det_f._asdict(),
        "distance_from_identity": measured.distance_from_identity._asdict(),
        "folds": measured.folds,
    }


def _by_nearest(fixed: Placed, moving: Placed, mapping: Mapping) -> dict[str, Any]:
    ours, theirs = (overlap.label_counts(side.field) for side in (fixed, moving))
    labels: dict[str, Any] = {
        str(name): {
            "missing_from": "fixed" if not ours[name] else "moving" if not theirs[name] else None
        }
        for name in sorted(ours | theirs)
    }
    union, mean = {}, {}
    for when in ("before", "after"):
        move = resampled if when == "before" else mapping.pull
        moved = move(*moving, fixed.geometry, "nearest").redistribute(fixed.field.layout)
        found = overlap.overlaps(fixed.field, moved)
        for name, entry in labels.items():
            entry[when] = found.get(int(name), Overlap(0, 0, 0)).measures()
        union[when] = overlap.region_overlap(fixed.field, moved).measures()
        mean[when] = fmean(labels[str(name)][when]["dice"] for name in ours)
    return {"union": union, "mean_label_dice": mean, "labels": labels}


def _as_in_paper(fixed: Placed, moving: Placed, mapping: Mapping) -> dict[str, Any]:
    comm, grid = fixed.field.layout.comm, fixed.geometry
    voxels = max(prod(side.geometry.shape) for side in (fixed, moving))
    needed = 3 * 4 * voxels * overlap.REFINEMENT**grid.ndim / comm.size
    if needed > available_bytes(comm):
        raise InputError(
            f"--protocol paper needs {needed / GB:.3g} GB per rank for its finer grid, more than "
            "is free; use more nodes, or leave the option out"
        )

    def region(values: Field) -> Field:
        return Field(values.layout, values.values >= 0.5)

    reference = region(resampled(*overlap.smoothed_finely(*fixed), grid))
    fine = overlap.smoothed_finely(*moving)
    moved = {"before": resampled(*fine, grid), "after": mapping.pull(*fine, grid)}
    union = {
        when: overlap.region_overlap(reference, region(moved[when])).measures() for when in moved
    }
    return {"union": union, "mean_label_dice": None, "labels": {}}


def read_labels(
    given: ImageLike, role: str, grid: Geometry, wanted: Selection | None, comm: Comm
) -> Placed:
    """A label map with only the `wanted` labels, where it lies beside a registered `grid`."""
    image = open_image(given, comm, labels=True, role=role)
    if names := image.source.legend.channels:
        raise InputError(
            f"{image.name} has {len(names)} channels, as segments that overlap do; "
            "save them as one label map"
        )
    geometry = placement(image, grid)
    labels = label_map(image.name, image.read(colour=True))
    if labels.values.dtype.kind == "f":
        labels = Field(labels.layout, np.nan_to_num(labels.values, posinf=0, neginf=0))
        if anywhere(comm, (labels.values % 1).any()):
            raise InputError(
                f"{image.name} holds fractions, so it is no label map; give the {role}"
            )
    if wanted:
        labels = overlap.keeping(labels, wanted)
    if not anywhere(comm, labels.values.any()):
        raise InputError(f"{image.name} has no labels{' among those of --only' if wanted else ''}")
    return Placed(labels, geometry)
