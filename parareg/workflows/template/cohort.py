"""The subjects of a template, and which of them are fit to shape it."""

from dataclasses import dataclass, replace
from itertools import product
from statistics import median, median_low
from typing import Any, NamedTuple

import numpy as np

from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images import ImageLike
from parareg.prepare.labels import Regions
from parareg.prepare.notes import Notes
from parareg.prepare.scan import Scan
from parareg.settings import metrics
from parareg.settings.tuning import batches as tuning
from parareg.settings.tuning import intensities
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, Comm, extent, quantiles, total
from parareg.workflows.batch.command import Batch, JobResult
from parareg.workflows.batch.companions import Companions
from parareg.workflows.batch.members import Member, common_type, headers_of, read_further, read_side


class Intensities(NamedTuple):
    """How one image stores its values."""

    stored_type: str
    background: float  # in its own units, as is the contrast
    contrast: float
    are_labels: bool = False


class Subject(NamedTuple):
    """What is known of one before it is registered."""

    fingerprints: dict[str, str]  # of its image first, and then of its companions
    intensities: tuple[Intensities, ...]  # of its image, and of each further one
    cell: float  # the geometric mean of a voxel's sides
    volume: float  # of the foreground
    length: int  # of the foreground, in voxels
    corners: Array  # (d, 2^d) indices, of the foreground's box
    is_cut_off: bool
    shade: float  # of the background, from 0 to 1


@dataclass(frozen=True)
class Cohort:
    """Subjects that have all been read once. No choice among them depends on their order."""

    members: list[Member]
    subjects: list[Subject]
    shares_a_grid: bool
    fingerprints: dict[str, str]

    @classmethod
    def checked(
        cls, images: list[ImageLike], companions: Companions, spacing: Any, batch: Batch
    ) -> "Cohort":
        """Refuse whatever is wrong with any subject. Collective."""
        if len(images) < 2:
            raise InputError("a template needs two images or more; give one for each subject")
        if "," in (batch.request["channel"] or ""):
            raise InputError("a template is of one channel; give --channel a single one")
        members = [Member(s, f"subject {i}", spacing, batch.request) for i, s in enumerate(images)]
        members = companions.attached(members)
        grids = [header.geometry for header in headers_of(members, batch.comm)]
        for member, grid in zip(members, grids, strict=True):
            if (grid.kind == "picture") != (grids[0].kind == "picture"):
                raise InputError(
                    f"only one of {member.name} and {members[0].name} is a picture, whose "
                    "pixels have no place; give subjects of one kind"
                )
        shares_a_grid = all(_alike(grid, grids[0]) for grid in grids)
        fingerprints = companions.fingerprints | _fixed_mask(members[0], shares_a_grid, batch)
        batch.expect_images([grid.shape for grid in grids])
        subjects = batch.survey(len(members), lambda i, *where: _seen(members[i], *where))
        for subject in subjects:
            fingerprints |= subject.fingerprints
        return cls(members, subjects, shares_a_grid, fingerprints)._with_labels_named()

    def usual(self, contrast: int, kept: list[int]) -> Intensities:
        """How the template stores the main images, which are `contrast` 0, or some further ones."""
        each = [subject.intensities[contrast] for subject in self.subjects]
        are_labels = all(own.are_labels for own in each)
        return Intensities(
            common_type(
                own.stored_type if own.are_labels == are_labels else "f4" for own in each
            ).str,
            median(each[index].background for index in kept),
            median(each[index].contrast for index in kept),
            are_labels,
        )

    def by_content(self, indices: list[int]) -> list[int]:
        """In an order of their own, so that even the rounding of sums favours none."""
        return sorted(indices, key=lambda index: list(self.subjects[index].fingerprints.values()))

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

    def kept(self, job_results: dict[int, JobResult], seed: int | None = None) -> list[int]:
        """The subjects to average. A doubt that most of them share marks none as unusual."""
        # The linear stage's match, since a deformation can make even noise look alike.
        matches = {index: job["linear_match"] for index, job in job_results.items()}
        usual = median(match for index, match in matches.items() if index != seed)
        like = [i for i, match in matches.items() if match >= tuning.STRAY_MATCH * usual]
        like = [i for i in like if not self._is_negative(i)] or like
        sound = [
            i for i in like if not (job_results[i]["doubts"] or job_results[i].get("shortfall"))
        ]
        return self.by_content(sound if len(sound) >= max(len(like) / 2, 2) else like)

    def _with_labels_named(self) -> "Cohort":
        """Labels are told from intensities once, so that every round treats them alike."""
        labels = [
            self.usual(n, [0]).are_labels for n in range(1, len(self.subjects[0].intensities))
        ]
        members = []
        for member in self.members:
            further = (
                each._replace(metric=metrics.LABELS) if are_labels else each
                for each, are_labels in zip(member.further, labels, strict=True)
            )
            members.append(replace(member, further=tuple(further)))
        return replace(self, members=members)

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


def _fixed_mask(first: Member, shares_a_grid: bool, batch: Batch) -> dict[str, str]:
    """The fingerprint of any mask on the template, which is checked on the way."""
    if batch.request["fixed_mask"] is None:
        return {}
    if not shares_a_grid:
        raise InputError(
            "--fixed-mask lies on the template, whose grid is known beforehand only if the "
            "subjects share one; give each subject its mask with --masks"
        )
    found = read_side("fixed", (first, first), Notes(batch.comm, quiet=True), batch.comm)
    return {"fixed mask": found.fingerprints["mask"]}


def _intensities(scan: Scan, raw: Field, metric: str | None, name: str) -> Intensities:
    """Pictures and labels keep their type. Only a further image has a `metric`."""
    regions = Regions.of(raw) if metric in (metrics.AUTO, metrics.LABELS) else None
    if metric == metrics.LABELS and regions is None:
        raise InputError(f"{name} holds no labels; give whole numbers, or another metric")
    are_labels = regions is not None and (metric == metrics.LABELS or regions.look_like_labels)
    stored_type = raw.values.dtype.str if are_labels or scan.geometry.x_is_last else "f4"
    return Intensities(stored_type, *_units(scan, raw), are_labels)


def _seen(member: Member, notes: Notes, comm: Comm) -> Subject:
    found = read_side("moving", (member, member), notes, comm)
    scan, grid = found.scan, found.scan.geometry
    fingerprints = {member.role: " ".join(found.fingerprints.values())}
    stored = [_intensities(scan, found.image.read(), None, member.name)]
    for asked, (raw, own) in zip(member.further, read_further(member, found, notes), strict=True):
        fingerprints |= own.fingerprints
        stored.append(_intensities(own.scan, raw, asked.metric, own.image.name))
    voxel, box = float(np.prod(grid.spacing)), scan.own_box
    return Subject(
        fingerprints,
        tuple(stored),
        voxel ** (1 / grid.ndim),
        voxel * total(comm, scan.foreground.values),
        round(((box[1] - box[0] + 1) * grid.spacing).max() / min(grid.spacing)),
        np.array(list(product(*box.T)), float).T,
        scan.is_cut_off,
        scan.background,
    )
