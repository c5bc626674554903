"""A first look at every frame, before any is registered. Everything here is collective."""

from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from parareg.analysis.points import transform
from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.linear.downsampled import Downsampled
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair
from parareg.prepare.reading import fingerprint
from parareg.prepare.scan import Scan
from parareg.settings.tuning import batches as tuning
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, Comm, extent
from parareg.workflows.batch.command import Batch
from parareg.workflows.batch.members import Member, kept_type, open_further, read_further, read_side


class Seen(NamedTuple):
    """What is known of a frame."""

    fingerprints: dict[str, str]
    stored_type: str
    downsampled: Array | None  # None for a blank frame
    blank_further: list[bool]  # for each of its further images


def surveyed(members: list[Member], apart: list[Member], batch: Batch) -> list[Seen]:
    """Read the frames, and after them any reference that is `apart` from them."""
    fixed, request = (apart or members)[0], batch.request

    def look(index: int, notes: Notes, comm: Comm) -> Seen:
        side = "moving" if index < len(members) else "fixed"
        member = (members + apart)[index]
        try:
            found = read_side(side, (fixed, members[index % len(members)]), notes, comm)
        except InputError:
            image = Pair.open(member.onto(fixed, comm), request, notes).moving
            if side == "fixed" or not _is_blank(raw := image.read()):
                raise
            return Seen({member.role: fingerprint(raw, image.geometry)}, kept_type(image), None, [])
        fingerprints, blank = {member.role: " ".join(found.fingerprints.values())}, []
        for role, image in open_further(member, found.image, notes):
            fingerprints[role] = fingerprint(raw := image.read(), image.geometry)
            blank.append(_is_blank(raw))
        return Seen(fingerprints, kept_type(found.image), _downsampled(found.scan, common), blank)

    notes = Notes(batch.comm, quiet=True)
    common = Pair.open(members[0].onto(fixed, batch.comm), request, notes).fixed.geometry
    return batch.survey(len(members + apart), look)


def most_similar(frames: list[Seen], others: list[Seen]) -> int:
    """Which frame has the best mean correlation with the others, of either sign. Not collective."""
    shown = {i: each.downsampled for i, each in enumerate(frames) if each.downsampled is not None}
    targets = np.stack([each.downsampled for each in others if each.downsampled is not None])
    similarity = [np.abs(targets @ each).mean() for each in shown.values()]
    best = np.flatnonzero(similarity >= np.max(similarity) - 1e-5)
    return list(shown)[int(best[len(best) // 2])]


def beside_reference(reference: Member, anchor: Member, batch: Batch) -> dict[str, str]:
    """The fingerprints of the reference's mask and further images, which are checked on the way."""
    if batch.request["fixed_mask"] is None and not reference.further:
        return {}
    notes = Notes(batch.comm, quiet=True)
    found = read_side("fixed", (reference, anchor), notes, batch.comm)
    fingerprints = {}
    if batch.request["fixed_mask"] is not None:
        fingerprints["the fixed mask"] = found.fingerprints["mask"]
    for _, further in read_further(replace(reference, role="the reference"), found, notes):
        fingerprints |= further.fingerprints
    return fingerprints


def _downsampled(scan: Scan, grid: Geometry) -> Array:
    """The scan on a few points of a grid, as a vector with a mean of 0 and a length of 1."""
    sides = np.multiply(grid.shape, grid.spacing)
    cell = float(prod(sides) / tuning.DOWNSAMPLED_POINTS) ** (1 / grid.ndim)
    shape = np.clip(np.rint(sides / cell), 1, grid.shape).astype(int)
    coarse = grid.rescaled(tuple(shape), grid.shape / shape)
    points = transform(coarse.matrix, np.indices(coarse.shape, float))
    values = Downsampled.of(scan).coarsened(cell).at(points)[0].ravel()
    values -= values.mean()
    return np.asarray(values / (np.linalg.norm(values) or 1))


def _is_blank(raw: Field) -> bool:
    low, high = extent(raw.layout.comm, raw.values[np.isfinite(raw.values)])
    return not low < high
