"""An initial deformation S, which is the first link of the map S ∘ A ∘ Y. All collective.

The moving images are warped by S once, so the linear stage A and the deformation Y are found as
in any run. Bounds, repairs and the test for folds all act on the whole map, S included.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.linalg import inv

from parareg.analysis.composition import Link, backwards, followed_by, unmoved
from parareg.analysis.jacobian import Regularity, regularity
from parareg.analysis.mapping import Mapping
from parareg.analysis.points import lattice, tabulate
from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.linear.landmarks import Landmarks
from parareg.prepare.reading import Prepared
from parareg.prepare.scan import Mask, Scan
from parareg.settings.tuning.repairs import NEARLY_FOLDED
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array, Comm, anywhere
from parareg.spectral.sampler import Sampler

_KEPT_VOLUME = 0.05  # an incompressible map's Jacobian strays this far once it is exported


@dataclass(frozen=True)
class InitialDeformation:
    """The `links` of the file `name`, which take points of the `fixed` grid to moving ones."""

    name: str
    links: Sequence[Link]
    fixed: Geometry
    comm: Comm

    def warped(self, prepared: Prepared) -> Prepared:
        """The image pairs, with their moving scans and masks warped onto the fixed grid."""
        mapping, pairs = self._mapping(), []
        for pair in prepared.pairs:
            name = f"further pair {pair.number}" if pair.number else prepared.pair.moving.name
            pairs.append(replace(pair, moving=self._warped(pair.moving, mapping, name)))
        return replace(prepared, pairs=tuple(pairs))

    def warped_landmarks(self, landmarks: Landmarks | None) -> Landmarks | None:
        """The landmarks, with the moving ones where `warped` has brought them."""
        if landmarks is None:
            return None
        points = landmarks.moving
        for link in backwards(self.links):
            points = link.forward()(points)
        return replace(landmarks, moving=points)

    def log_jacobian(self, grid: Grid, to_world: Array) -> Array:
        """log det ∇S, less S's linear part, at the world points of a grid's cells."""
        (measured, volume), to_fixed = self._measured, inv(self.fixed.matrix) @ to_world
        sample = Sampler(measured.determinant)

        def at(rows: slice) -> Array:
            deformable = sample(lattice(grid.layout, to_fixed, rows)) / volume
            return np.asarray(np.log(np.maximum(deformable, NEARLY_FOLDED)))

        return tabulate(grid.layout, at, grid.dtype).values

    def volume_warning(self) -> str | None:
        """What to tell an incompressible run, if S changes volumes."""
        found = self._measured[0].deformable_jacobian
        if max(found.max - 1, 1 - found.min) <= _KEPT_VOLUME:
            return None
        return (
            f"the Jacobian of {self.name} spans {found.min:.3g} to {found.max:.3g}; "
            "--incompressible adds no volume change to that, but cannot undo it"
        )

    def _mapping(self) -> Mapping:
        return followed_by(unmoved(self.comm, self.fixed), self.links)[0]

    @cached_property
    def _measured(self) -> tuple[Regularity, float]:
        """S's regularity, and the factor by which its linear part changes volumes."""
        mapping = self._mapping()
        return regularity(mapping), float(np.linalg.det(mapping.linear))

    def _warped(self, scan: Scan, mapping: Mapping, name: str) -> Scan:
        layout, grid = scan.values.layout, self.fixed
        values = mapping.pull(scan.values, scan.geometry, fill=scan.background)
        whole = Field(layout, np.ones(layout.local_shape, np.uint8))
        counts = mapping.pull(whole, scan.geometry, interpolation="nearest")
        if not scan.is_cut_off:  # then what lies beyond its view is known to be background
            counts.values[:] = 1
        if mask := scan.mask:
            counts.values[:] &= mapping.pull(mask.values, mask.geometry, None, "nearest").values
        mask = Mask(grid, counts) if anywhere(self.comm, not counts.values.all()) else None
        warped = replace(scan, geometry=grid, values=values, mask=mask, hidden=None)
        if not anywhere(self.comm, (warped.foreground.values & counts.values).any()):
            raise InputError(
                f"{self.name} brings nothing of {name} onto the fixed "
                "grid; give the map from fixed to moving points, for these two images"
            )
        return warped
