"""A run that starts from a deformation. Everything here is collective.

The solver never sees that deformation. It registers the moving image as the start has already
pulled it onto the fixed grid, and the two maps are chained afterwards.
"""

from dataclasses import dataclass, replace

import numpy as np

from parareg.analysis.composition import Link, backwards, followed_by, unmoved
from parareg.analysis.creases import without_creases
from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.linear.aligned import Aligned
from parareg.linear.fits import Fits
from parareg.linear.landmarks import Landmarks
from parareg.linear.miniature import Miniature
from parareg.prepare.notes import Notes
from parareg.prepare.reading import Prepared
from parareg.prepare.scan import Mask, Scan
from parareg.results.links import Step
from parareg.settings.catalogue import flag
from parareg.settings.request import Request
from parareg.solve.solved import Solved
from parareg.spectral.field import Field
from parareg.spectral.ranks import anywhere

# These promise something of the whole map, which the start may have broken already.
_EXCLUDED = ("jacobian_bounds", "incompressible", "search_beta")


@dataclass(frozen=True)
class FieldStart:
    """The start, and the grid of the moving image as it was given."""

    step: Step
    moving: Geometry

    @classmethod
    def of(cls, step: Step, moving: Geometry, request: Request) -> "FieldStart":
        """Refuse options that could not be honoured."""
        given = {
            name
            for name, value in request.settled.items()
            if value is not None and value is not False
        }
        for name in filter(given.__contains__, _EXCLUDED):
            raise InputError(
                f"{flag(name)} cannot serve a map that starts from the deformation in "
                f"{step.name}; leave one out, or register in two runs and use parareg compose"
            )
        return cls(step, moving)

    def pulled(self, prepared: Prepared) -> Prepared:
        """The pair with its moving scans, and their masks, on the fixed grid."""
        moving = self._pulled(prepared.moving, prepared, prepared.pair.moving.name)
        also = tuple(
            replace(p, moving=self._pulled(p.moving, prepared, f"further pair {p.number}"))
            for p in prepared.also
        )
        return replace(prepared, moving=moving, also=also)

    def _pulled(self, scan: Scan, prepared: Prepared, name: str) -> Scan:
        grid = prepared.fixed.geometry
        comm, layout = prepared.pair.comm, scan.values.layout
        start, _ = followed_by(unmoved(comm, grid), self.step.links)
        values = start.pull(scan.values, scan.geometry, fill=scan.background)
        whole = Field(layout, np.ones(layout.local_shape, np.uint8))
        counts = start.pull(whole, scan.geometry, interpolation="nearest")
        if not scan.is_cut_off:  # then what lies beyond its view is known to be background
            counts.values[:] = 1
        if scan.mask:
            counts.values[:] &= start.pull(
                scan.mask.values, scan.mask.geometry, None, "nearest"
            ).values
        mask = None if not anywhere(comm, not counts.values.all()) else Mask(grid, counts)
        moved = replace(scan, geometry=grid, values=values, mask=mask, hidden=None)
        if not anywhere(comm, (moved.foreground.values & counts.values).any()):
            raise InputError(
                f"{self.step.name} brings nothing of {name} onto the fixed "
                "grid; give the map from fixed to moving points, for these two images"
            )
        return moved

    def guiding(self, landmarks: Landmarks | None) -> Landmarks | None:
        """The landmarks, with the moving ones where `pulled` has brought them."""
        if landmarks is None:
            return None
        points = landmarks.moving
        for link in backwards(self.step.links):
            points = link.forward()(points)
        return replace(landmarks, moving=points)

    def completed(self, solved: Solved, notes: Notes) -> Solved:
        """The whole map: the solver's, and then the start."""
        comm, links = solved.forward.displacement.layout.comm, self.step.links
        forward, measured, note = without_creases(followed_by(solved.forward, links)[0])
        if note:
            notes.warn(note)
        own = Link.known(solved.inverse.linear, lambda: solved.inverse, lambda: solved.forward)
        inverse, missed = followed_by(unmoved(comm, self.moving), [*backwards(links), own])
        if missed:
            notes.warn(f"{self.step.name} could not be inverted at {missed} voxels; it may fold")
        folds = (
            f"the map folds at {measured.folds} voxels; "
            f"start from a smoother map than {self.step.name}, or raise --stiffness"
        )
        record = {"started_from_field": True, "shortfall": folds if measured.folds else None}
        return replace(
            solved,
            forward=forward,
            inverse=inverse,
            regularity=measured,
            record=solved.record | record,
        )


def as_given(prepared: Prepared, landmarks: Landmarks | None, whole: Solved) -> Aligned:
    """The pair as it was before the start pulled it, by which the whole map is to be judged."""
    fits = Fits(Miniature.of(prepared.fixed), Miniature.of(prepared.moving))
    return Aligned(prepared, whole.forward.linear, fits, landmarks)
