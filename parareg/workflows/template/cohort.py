"""The subjects of a template, and which of them are fit to shape it."""

from dataclasses import dataclass
from itertools import product
from statistics import median, median_low
from typing import Any, NamedTuple

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images import ImageLike
from parareg.prepare.notes import Notes
from parareg.prepare.scan import Scan
from parareg.settings.tuning import batches as tuning
from parareg.settings.tuning import intensities
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, Comm, extent, quantiles, total
from parareg.workflows.batch.members import Member, common_type, headers_of, read_side
from parareg.workflows.batch.running import Batch, Gist


class Subject(NamedTuple):
    """What is known of one before it is registered."""

    fingerprint: str
    stored_type: str
    cell: float  # the geometric mean of a voxel's sides
    volume: float  # of the foreground
    length: int  # of the foreground, in voxels
    corners: Array  # (d, 2^d) indices, of the foreground's box
    is_cut_off: bool
    shade: float  # of the background, from 0 to 1
    background: float  # in its own units, as is the next
    contrast: float


@dataclass(frozen=True)
class Cohort:
    """Subjects that have all been read once. No choice among them depends on their order."""

    members: list[Member]
    subjects: list[Subject]
    shares_a_grid: bool

    @classmethod
    def checked(cls, images: list[ImageLike], spacing: Any, batch: Batch) -> "Cohort":
        """Refuse whatever is wrong with any subject. Collective."""
        if len(images) < 2:
            raise InputError("a template needs two images or more; give one for each subject")
        if "," in (batch.request["channel"] or ""):
            raise InputError("a template is of one channel; give --channel a single one")
        members = [Member(s, f"subject {i}", spacing, batch.request) for i, s in enumerate(images)]
        grids = [header.geometry for header in headers_of(members, batch.comm)]
        for member, grid in zip(members, grids, strict=True):
            if (grid.kind == "picture") != (grids[0].kind == "picture"):
                raise InputError(
                    f"only one of {member.name} and {members[0].name} is a picture, whose "
                    "pixels have no place; give subjects of one kind"
                )
        batch.expect_images([grid.shape for grid in grids])
        subjects = batch.survey(len(members), lambda i, *where: _seen(members[i], *where))
        return cls(members, subjects, all(_alike(grid, grids[0]) for grid in grids))

    @property
    def fingerprints(self) -> dict[str, str]:
        """Of the images, in their order."""
        return {m.role: s.fingerprint for m, s in zip(self.members, self.subjects, strict=True)}

    @property
    def stored_type(self) -> np.dtype[Any]:
        """That of the template's file."""
        return common_type(each.stored_type for each in self.subjects)

    def by_content(self, indices: list[int]) -> list[int]:
        """In an order of their own, so that even the rounding of sums favours none."""
        return sorted(indices, key=lambda index: self.subjects[index].fingerprint)

    def seeds(self) -> list[int]:
        """The first targets to try: those of the most usual voxel size, and then volume."""
        cell = median_low(each.cell for each in self.subjects)
        volume = median(each.volume for each in self.subjects)

        def oddity(index: int) -> tuple[float, ...]:
            own = self.subjects[index]
            gaps = np.abs(np.log([own.cell / cell, own.volume / volume])).round(2)
            return self._is_negative(index), *gaps

        return sorted(self.by_content(list(range(len(self.members)))), key=oddity)[
            : tuning.SEED_TRIES
        ]

    def kept(self, gists: dict[int, Gist], seed: int | None = None) -> list[int]:
        """The subjects to average. A doubt that most of them share marks none as unusual."""
        # The linear stage's match, since a deformation can make even noise look alike.
        matches = {index: gist["linear_match"] for index, gist in gists.items()}
        usual = median(match for index, match in matches.items() if index != seed)
        like = [i for i, match in matches.items() if match >= tuning.STRAY_MATCH * usual]
        like = [i for i in like if not self._is_negative(i)] or like
        sound = [i for i in like if not (gists[i]["doubts"] or gists[i].get("shortfall"))]
        return self.by_content(sound if len(sound) >= max(len(like) / 2, 2) else like)

    def _is_negative(self, index: int) -> bool:
        usual = median_low(each.shade for each in self.subjects)
        return abs(self.subjects[index].shade - usual) > intensities.OPPOSITE_BACKGROUNDS


def contrast_of(scan: Scan) -> float:
    """The median distance of a scan's foreground from its background. Collective."""
    gaps = np.abs(scan.values.values[scan.foreground.values > 0] - scan.background)
    return float(quantiles(scan.values.layout.comm, np.sort(gaps), [0.5])[0])


def _units(scan: Scan, raw: Field) -> tuple[float, float]:
    """A scan's background and contrast in its image's own units. Collective."""
    comm, scaled = raw.layout.comm, scan.values.values
    fitted = (scaled > 0) & (scaled < 1) & (scan.foreground.values > 0)  # not clipped or padding
    low, high = extent(comm, scaled[fitted])
    if not low < high:  # an image of a few values
        fitted = np.isfinite(raw.values)
        low, high = extent(comm, scaled[fitted])
    least, most = extent(comm, raw.values[fitted])
    unit = (most - least) / (high - low)
    background = least + unit * (scan.background - low)
    return 0.0 if abs(background) < 1e-5 * unit else background, unit * contrast_of(scan)


def _alike(one: Geometry, other: Geometry) -> bool:
    return one.same_grid(other) and one.calibration == other.calibration


def _seen(member: Member, notes: Notes, comm: Comm) -> Subject:
    found = read_side("moving", (member, member), notes, comm)
    scan, grid, raw = found.scan, found.scan.geometry, found.image.read()
    voxel, box = float(np.prod(grid.spacing)), scan.own_box
    return Subject(
        found.fingerprints["image"],
        raw.values.dtype.str if grid.x_is_last else "f4",
        voxel ** (1 / grid.ndim),
        voxel * total(comm, scan.foreground.values),
        round(((box[1] - box[0] + 1) * grid.spacing).max() / min(grid.spacing)),
        np.array(list(product(*box.T)), float).T,
        scan.is_cut_off,
        scan.background,
        *_units(scan, raw),
    )
