"""Which atlases vote, and the labels that they give. Collective, unless it says otherwise."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean, median

import numpy as np

from parareg.analysis.ballot import Ballot
from parareg.analysis.fusion import Target, Voter, vote
from parareg.analysis.mapping import Mapping, resampled
from parareg.analysis.overlap import overlaps
from parareg.errors import StoppedError
from parareg.io.geometry import Geometry
from parareg.prepare.notes import Notes
from parareg.prepare.scan import Scan
from parareg.results.result import load
from parareg.settings.tuning.batches import STRAY_MATCH
from parareg.spectral.field import Field
from parareg.spectral.ranks import anywhere
from parareg.workflows.batch.command import Batch, JobResult
from parareg.workflows.batch.contents import member_folder
from parareg.workflows.batch.members import read_side
from parareg.workflows.segment.atlases import Atlases

_FEWEST_TO_OUTVOTE = 3  # Of two atlases that disagree, either may be the wrong one.


@dataclass(frozen=True)
class Fused:
    """A segmentation on the image's grid."""

    grid: Geometry
    numbers: Field  # places in the atlases' `names`
    confidence: Field
    voters: list[int]
    agreements: list[float]  # each atlas's mean Dice with it
    outvoted: list[int]  # atlases that matched the image, but whose labels are unlike the others'


def trusted(jobs: list[JobResult]) -> list[int]:
    """The atlases whose maps are fit to vote. Not collective.

    They are judged by the linear stage, since a deformation can make even noise look alike. A
    doubt that most of the well-matched ones share leaves none of those out.
    """
    sound = [i for i, job in enumerate(jobs) if not (job["doubts"] or job["shortfall"])]
    usual = median(jobs[i]["linear_match"] for i in sound or range(len(jobs)))
    like = [i for i, job in enumerate(jobs) if job["linear_match"] >= STRAY_MATCH * usual]
    sound = [i for i in sound if i in like]
    return sound if 2 * len(sound) >= len(like) else like


@dataclass(frozen=True)
class Fusion:
    """Reads one atlas at a time, on all ranks."""

    atlases: Atlases
    batch: Batch
    stop: Callable[[], bool] | None

    def of(self, voters: list[int]) -> Fused:
        """Count their votes; and again without any whose labels turn out to be strays."""
        grid, numbers, confidence = self._count(voters)
        agreements = self._agreements(numbers)
        least = STRAY_MATCH * median(agreements[index] for index in voters)
        strays = [i for i in voters if agreements[i] < least and len(voters) >= _FEWEST_TO_OUTVOTE]
        if strays:
            voters = [index for index in voters if index not in strays]
            grid, numbers, confidence = self._count(voters)
            agreements = self._agreements(numbers)
        return Fused(grid, numbers, confidence, voters, agreements, strays)

    def image(self) -> Scan:
        """The image that is to be labelled."""
        pair, comm = (self.atlases.image, self.atlases.members[0]), self.batch.comm
        return read_side("fixed", pair, Notes(comm, quiet=True), comm).scan

    def _count(self, voters: list[int]) -> tuple[Geometry, Field, Field]:
        scan = self.image()
        layout, grid = scan.values.layout, scan.geometry
        counts = np.ones(layout.local_shape, bool)
        if mask := scan.mask:
            counts = resampled(mask.values, mask.geometry, grid, "nearest").values > 0
        values = Field(layout, (scan.values.values - scan.background).astype(np.float32))
        target, ballot = Target(values, counts, scan.foreground.values > 0), Ballot(layout)
        for index in voters:
            vote(ballot, target, _voter(*self._read(index)))
        return grid, *ballot.outcome()

    def _agreements(self, numbers: Field) -> list[float]:
        def agreement(scan: Scan, labels: Field, mapping: Mapping) -> float:
            # Where an atlas does not reach, it is not held to the labels of the others.
            shown = Field(numbers.layout, numbers.values * _view(scan, mapping))
            found = overlaps(shown, mapping.pull(labels, scan.geometry, None, "nearest"))
            return round(fmean([each.measures()["dice"] for each in found.values()] or [0]), 4)

        return [agreement(*self._read(index)) for index in range(len(self.atlases.members))]

    def _read(self, index: int) -> tuple[Scan, Field, Mapping]:
        atlases, comm = self.atlases, self.batch.comm
        if anywhere(comm, self.stop and self.stop()):
            raise StoppedError("stopped on request")
        notes = Notes(comm, quiet=True)
        found = read_side("moving", (atlases.image, atlases.members[index]), notes, comm)
        mapping = load(member_folder(self.batch.folder.path, index), comm=comm).mapping()
        return found.scan, atlases.numbered(index, found.image, notes), mapping


def _voter(scan: Scan, labels: Field, mapping: Mapping) -> Voter:
    mask, layout = scan.mask, scan.values.layout
    marked = mask.values if mask else Field(layout, np.ones(layout.local_shape, np.uint8))
    counts = mapping.pull(marked, (mask or scan).geometry, None, "nearest").values > 0
    return Voter(scan.geometry, scan.values, labels, mapping, counts, _view(scan, mapping))


def _view(scan: Scan, mapping: Mapping) -> np.ndarray:
    """Beyond an atlas lies background, unless its content is cut off by its border or padding."""
    if not (scan.is_cut_off or scan.hidden):
        return np.ones(mapping.displacement.layout.local_shape, bool)
    layout = scan.values.layout
    hidden = scan.hidden or Field(layout, np.zeros(layout.local_shape, bool))
    return ~mapping.pull(hidden, scan.geometry, None, "nearest", True).values
