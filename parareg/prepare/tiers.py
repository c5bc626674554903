"""The boxes of a staged flow: a wide one that holds the map, and a snug one for each level."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, floor, pi
from typing import Any

import numpy as np

from parareg.io.geometry import Geometry
from parareg.prepare.domain import Domain, busy_parts, foreground_length
from parareg.prepare.pyramid import cell_sizes, content_box
from parareg.prepare.reading import FurtherPair
from parareg.prepare.scan import Scan
from parareg.settings.options import Settings
from parareg.settings.presets import SOBOLEV_ORDERS, tightness
from parareg.settings.tuning import grids as tuning
from parareg.settings.tuning.stages import REFERENCE_CELLS
from parareg.spectral.decomposition import SNUG_SIZES, smooth_size
from parareg.spectral.field import Field, Shape
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array


@dataclass(frozen=True)
class Tier:
    """A level: `wide` cells over the whole box, of which its stages solve on `shape`."""

    wide: Shape
    start: Shape
    shape: Shape
    margins: Shape  # of the stages' box, on the axes where it is narrower
    cells: float  # along the foreground

    def widened(self) -> "Tier":
        """The same level, with its stages on the whole box."""
        none = (0,) * len(self.wide)
        return Tier(self.wide, none, self.wide, none, self.cells)

    def snug_grid(self, wide: Grid, process_grid: Shape | None) -> Grid:
        """The stages' grid. Collective."""
        lengths = np.multiply(self.shape, wide.spacing).tolist()
        parts = process_grid or busy_parts(self.shape, wide.comm)
        return Grid(wide.comm, self.shape, lengths, wide.dtype, parts)

    def crop(self, values: Array, wide: Grid, snug: Grid, outside: float = 0.0) -> Array:
        """A field on the stages' box, where it goes over to `outside`. Collective."""
        if snug is wide:
            return values
        cells = [i + first for i, first in zip(snug.layout.indices(), self.start, strict=True)]
        return self.tapered(Field(wide.layout, values).fetch(cells), snug, outside)

    def tapered(self, values: Array, snug: Grid, outside: float = 0.0) -> Array:
        """Make a field on the stages' box periodic, in place."""
        sides = zip(snug.layout.indices(), self.shape, self.margins, strict=True)
        for axis, (index, size, margin) in enumerate(sides):
            inward = np.minimum(index, size - 1 - index) + 0.5
            for place in np.flatnonzero(inward < margin):
                plane = np.moveaxis(values, axis - snug.ndim, 0)[place]
                plane += (outside - plane) * float(np.cos(pi / 2 * inward[place] / margin) ** 2)
        return values

    def embed(self, velocity: Array, wide: Grid, snug: Grid) -> Array:
        """A stage's periodic velocity on the wide box, dying away beyond its own. Collective."""
        if snug is wide:
            return velocity
        own = [i - first for i, first in zip(wide.layout.indices(), self.start, strict=True)]
        spread = Field(snug.layout, velocity).fetch(list(map(np.mod, own, self.shape)))
        for index, first, size, whole in zip(
            np.ix_(*own), self.start, self.shape, self.wide, strict=True
        ):
            if size < whole:
                below, above = (
                    -index / (first + 0.5),
                    (index + 1 - size) / (whole - first - size + 0.5),
                )
                beyond = np.maximum(np.maximum(below, above), 0)
                spread *= (np.cos(pi / 2 * beyond) ** 2).astype(wide.dtype)
        return spread


@dataclass(frozen=True)
class Staging:
    """The wide box, and its levels from coarse to fine."""

    domain: Domain
    tiers: tuple[Tier, ...]

    @classmethod
    def of(
        cls,
        fixed: Scan,
        moving: Scan,
        linear: Array,
        settings: Settings,
        also: Sequence[FurtherPair] = (),
    ) -> "Staging | None":
        """The plan for two scans under a linear map, or None if they do not meet. Collective."""
        image, content = fixed.geometry, content_box(fixed, moving, linear, also)
        if content is None:
            return None
        if settings.constants.as_given:
            domain = Domain.whole(image)
        else:
            keeps_volume = bool(settings.jacobian_bounds or settings.incompressible)
            domain = _wide_box(image, content, foreground_length(fixed)[1], whole=keeps_volume)
        # Where a stage's velocity dies away, it changes volumes a little.
        strict = settings.incompressible or tightness(settings.jacobian_bounds) > 1
        # A flow law's stress does not fade with its strain, so it would pull at a crop's faces.
        strict |= settings.regularizer not in SOBOLEV_ORDERS
        crops = not (strict or settings.constants.as_given)
        shares = cell_sizes(domain.length, image, settings)
        tiers = (_tier(domain, content, share * domain.length, crops=crops) for share in shares)
        return cls(domain, tuple({tier.wide: tier for tier in tiers}.values()))

    def shape_like(self, other: Geometry) -> Shape:
        """A grid over the wide box whose cells are like another grid's."""
        domain = self.domain
        spans = np.multiply(other.shape, other.spacing)
        if np.allclose(spans, np.multiply(domain.shape, domain.image.spacing)):
            return other.shape
        return domain.level_shape(min(other.spacing))

    def to_json(self) -> dict[str, Any]:
        """As a checkpoint holds it."""
        box = {name: each for name, each in vars(self.domain).items() if name != "image"}
        return {"box": box, "tiers": list(map(vars, self.tiers))}

    @classmethod
    def from_json(cls, stored: dict[str, Any], image: Geometry) -> "Staging":
        """The inverse of `to_json`."""

        def tupled(entries: dict[str, Any]) -> dict[str, Any]:
            return {k: tuple(v) if isinstance(v, list) else v for k, v in entries.items()}

        tiers = tuple(Tier(**tupled(each)) for each in stored["tiers"])
        return cls(Domain(image, **tupled(stored["box"])), tiers)


def _wide_box(image: Geometry, content: Array, length: float, *, whole: bool) -> Domain:
    """With `whole` it covers the image, since beyond it the map fades, which changes volumes."""
    sides = content[1] - content[0] + 1
    wanted = np.minimum(
        tuning.WIDE_MARGIN * length / np.array(image.spacing), tuning.MOST_MARGIN_OF_SIDE * sides
    )
    margins = np.maximum(np.ceil(wanted - 1e-3), tuning.FEWEST_MARGIN_CELLS).astype(int)
    box = np.array([content[0] - margins, content[1] + margins])
    # A fast size is worth a little of the margins.
    least = np.maximum((1 - tuning.SPARE_MARGIN) * margins, tuning.FEWEST_MARGIN_CELLS)
    needed = sides + np.ceil(2 * least).astype(int)
    if whole:
        box = np.array([np.minimum(box[0], 0), np.maximum(box[1], np.subtract(image.shape, 1))])
        needed = box[1] - box[0] + 1
    shape = tuple(
        _snug(n) if _snug(n) <= max(1.15 * n, 64) else smooth_size(n) for n in needed.tolist()
    )
    margins = np.minimum(margins, (shape - sides) // 2)
    return Domain.centred(image, box, length, shape, tuple(margins.tolist()))


def _tier(domain: Domain, content: Array, cell: float, *, crops: bool) -> Tier:
    axes, reference = [], domain.length / REFERENCE_CELLS[len(domain.shape)]
    reach = tuning.STAGE_MARGIN_CELLS * max(cell, reference)  # the regulariser's, in millimetres
    for (first, last), start, size, spacing in zip(
        content.T.tolist(), domain.start, domain.shape, domain.image.spacing, strict=True
    ):
        voxels = cell / spacing if cell > 1.001 * spacing else 1  # in a cell
        margin = max(1, ceil(reach / (voxels * spacing) - 0.2))
        side = last - first + 1
        snug = _nearest(side / voxels + 2 * margin)
        if voxels == 1:  # the cells cannot give way, so the margin may
            snug = _snug(side + 2 * ceil(tuning.LEAST_OF_STAGE_MARGIN[len(domain.shape)] * margin))
            margin = min(margin, (snug - side) // 2)
        wide = min(size, floor(size * (snug - 2 * margin) / side))
        while wide < size and smooth_size(wide) != wide:
            wide -= 1
        offset = round(((first + last + 1) / 2 - start) * wide / size - snug / 2)
        if crops and min(offset, wide - snug - offset) >= tuning.FEWEST_FADE_CELLS:
            axes.append((wide, offset, snug, margin))
        else:
            wide = size if voxels == 1 else min(size, _nearest(size / voxels))
            axes.append((wide, 0, wide, 0))
    wides, offsets, snugs, margins = zip(*axes, strict=True)
    return Tier(wides, offsets, snugs, margins, domain.length / cell)


def _snug(least: float) -> int:
    return SNUG_SIZES[bisect_left(SNUG_SIZES, least)]


def _nearest(size: float) -> int:
    size = max(size, tuning.FEWEST_CELLS)
    return min(SNUG_SIZES, key=lambda snug: max(snug / size, size / snug))
