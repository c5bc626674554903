"""The pyramid: the padded domain of a solve, and its grids from coarse to fine."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, floor, log
from typing import Any

import numpy as np
from numpy.linalg import inv

from parareg.io.geometry import Geometry
from parareg.prepare.domain import Domain, foreground_length
from parareg.prepare.halfway import halfway_space
from parareg.prepare.reading import ImagePair
from parareg.prepare.scan import Scan
from parareg.settings.options import Settings
from parareg.settings.presets import SOBOLEV_ORDERS, tightness
from parareg.settings.tuning import grids as tuning
from parareg.settings.tuning.stages import REFERENCE_CELLS
from parareg.spectral.decomposition import FINE_SIZES, smooth_size
from parareg.spectral.field import Shape
from parareg.spectral.ranks import Array


@dataclass(frozen=True)
class PyramidLevel:
    """A grid of `shape` cells over the padded domain, and its region of interest."""

    shape: Shape
    region_start: Shape
    region_shape: Shape
    region_margins: Shape  # 0 on the axes where the region spans the whole domain
    cells: float  # along the foreground's longest side

    @classmethod
    def whole(cls, shape: Shape, cells: float) -> "PyramidLevel":
        """A level whose region of interest is the whole padded domain."""
        none = (0,) * len(shape)
        return cls(shape, none, shape, none, cells)


@dataclass(frozen=True)
class Pyramid:
    """The padded domain, and its levels from coarse to fine."""

    domain: Domain
    levels: tuple[PyramidLevel, ...]

    @classmethod
    def of(cls, pairs: Sequence[ImagePair], linear: Array, settings: Settings) -> "Pyramid | None":
        """The pyramid for images under a linear map, or None if they do not meet. Collective."""
        space = (halfway_space if settings.symmetric else _fixed_space)(pairs, linear)
        if space is None:
            return None
        domain, content = space
        if settings.constants.as_given:
            domain = replace(domain, length=float(max(np.multiply(domain.shape, domain.spacing))))
        else:
            keeps_volume = bool(settings.jacobian_bounds or settings.incompressible)
            domain = _padded(domain, content, whole=keeps_volume)
        crops, shares = _may_crop(settings), _cell_sizes(domain, pairs[0], settings)
        levels = (_level(domain, content, share * domain.length, crops=crops) for share in shares)
        return cls(domain, tuple({level.shape: level for level in levels}.values()))

    def through(self, stored: Geometry, index: int) -> "Pyramid":
        """A like pyramid over the domain of a `stored` grid, with that grid as level `index`.

        This serves checkpoints that hold a velocity but not their pyramid.
        """
        to_image = inv(self.domain.image.matrix) @ stored.matrix
        ratio = to_image.diagonal()[:-1]
        start = np.rint(to_image[:-1, -1] - (ratio - 1) / 2).astype(int)
        shape = np.rint(ratio * stored.shape).astype(int)
        margins = np.array(self.domain.margins)
        margins = np.clip(margins + (shape - self.domain.shape) // 2, np.sign(margins), margins)
        first, sides, fades = (tuple(each.tolist()) for each in (start, shape, margins))
        domain = replace(self.domain, start=first, shape=sides, margins=fades)
        own = PyramidLevel.whole(stored.shape, domain.length / min(stored.spacing))
        finer = (
            PyramidLevel.whole(domain.level_shape(domain.length / level.cells), level.cells)
            for level in self.levels[index + 1 :]
        )
        return Pyramid(domain, (*[own] * (index + 1), *finer))

    def shape_like(self, other: Geometry) -> Shape:
        """A grid over the padded domain whose cells are like another grid's."""
        domain = self.domain
        spans = np.multiply(other.shape, other.spacing)
        if np.allclose(spans, np.multiply(domain.shape, domain.image.spacing)):
            return other.shape
        return domain.level_shape(min(other.spacing))

    def to_json(self) -> dict[str, Any]:
        """As a checkpoint holds it."""
        return {"domain": self.domain.to_json(), "levels": list(map(vars, self.levels))}

    @classmethod
    def from_json(cls, stored: dict[str, Any], image: Geometry) -> "Pyramid":
        """The inverse of `to_json`."""

        def tupled(entries: dict[str, Any]) -> dict[str, Any]:
            return {k: tuple(v) if isinstance(v, list) else v for k, v in entries.items()}

        levels = tuple(PyramidLevel(**tupled(each)) for each in stored["levels"])
        return cls(Domain.from_json(stored["domain"], image), levels)


def length_in_voxels(pair: ImagePair, *, symmetric: bool) -> float:
    """That of the fixed foreground, or the geometric mean of both. Collective."""
    scans = _measured(pair, symmetric=symmetric)
    lengths = [foreground_length(scan)[1] / min(scan.geometry.spacing) for scan in scans]
    return float(np.prod(lengths) ** (1 / len(scans)))


def _measured(pair: ImagePair, *, symmetric: bool) -> tuple[Scan, ...]:
    """The scans whose voxels decide how fine a solve is."""
    return (pair.fixed, pair.moving) if symmetric else (pair.fixed,)


def _fixed_space(pairs: Sequence[ImagePair], linear: Array) -> tuple[Domain, Array] | None:
    """The fixed grid, and its cells that any foreground reaches; None if the moving one misses."""
    main, *further = pairs
    grid = main.fixed.geometry
    to_fixed = inv(linear @ grid.matrix) @ main.moving.geometry.matrix
    reached = main.moving.foreground_box(to_fixed, grid.shape)
    if reached is None:
        return None
    boxes = [main.fixed.own_box, reached]
    for pair in further:
        for scan, to_world in ((pair.fixed, grid.matrix), (pair.moving, linear @ grid.matrix)):
            box = scan.foreground_box(inv(to_world) @ scan.geometry.matrix, grid.shape)
            boxes += [] if box is None else [box]
    # Every grid follows from this box, so it must not change with each voxel that a fit moves.
    own, ends = boxes[0], np.array([np.min(boxes, axis=(0, 1)), np.max(boxes, axis=(0, 1))])
    step = np.ceil(tuning.BOX_STEP * (own[1] - own[0] + 1))
    beyond = (np.abs(ends - own) + step // 2) // step * step
    content = np.clip(own + np.c_[[-1, 1]] * beyond, 0, np.subtract(grid.shape, 1)).astype(int)
    return replace(Domain.whole(grid), length=foreground_length(main.fixed)[1]), content


def largest_domain(image: Geometry) -> Domain:
    """The padded domain of an image whose foreground fills it."""
    whole = np.array([np.zeros(image.ndim, int), np.subtract(image.shape, 1)])
    return _padded(Domain.whole(image), whole, whole=True)


def _cell_sizes(domain: Domain, main: ImagePair, settings: Settings) -> list[float]:
    """Each level's cells, as shares of the foreground's length."""
    preset, native = settings.constants, domain.length / min(domain.spacing)
    # An image may be a coarse level of its file.
    grids = [scan.geometry for scan in _measured(main, symmetric=settings.symmetric)]
    finer = [min(grid.spacing) / min(grid.finest.spacing) for grid in grids]
    full = native * float(np.prod(finer) ** (1 / len(grids)))
    cells = min(max(preset.resolution * full, preset.fewest_cells), preset.most_cells, native)
    if settings.resolution:
        cells = min(settings.resolution * full, native)
    ratio = tuning.LEVEL_RATIO
    levels = settings.levels or 1 + max(0, floor(log(cells / tuning.COARSEST_CELLS, ratio)))
    if settings.initial_velocity and not settings.levels:
        levels = 1  # a coarser grid would lose the velocity's detail
    return [ratio**i / cells for i in reversed(range(levels))]


def _may_crop(settings: Settings) -> bool:
    """Whether stages may be solved on a region of interest, and not on the whole domain."""
    # Where a stage's velocity fades out, it changes volumes a little.
    strict = settings.incompressible or tightness(settings.jacobian_bounds) > 1
    # A viscosity model's stress does not fade with its strain, so it would act on a crop's faces.
    strict |= settings.regularizer not in SOBOLEV_ORDERS
    return settings.flow == "staged" and not (strict or settings.constants.as_given)


def _padded(space: Domain, content: Array, *, whole: bool) -> Domain:
    """With `whole` it covers the space, since beyond it the map fades, which changes volumes."""
    sides = content[1] - content[0] + 1
    wanted = np.minimum(
        tuning.PADDING * space.length / np.array(space.spacing), tuning.MOST_PADDING_OF_SIDE * sides
    )
    margins = np.maximum(np.ceil(wanted - 1e-3), tuning.MARGIN_CELLS).astype(int)
    box = np.array([content[0] - margins, content[1] + margins])
    # A fast size is worth a little of the margins.
    least = np.maximum((1 - tuning.SPARE_MARGIN) * margins, tuning.MARGIN_CELLS)
    needed = sides + np.ceil(2 * least).astype(int)
    if whole:
        box = np.array([np.minimum(box[0], 0), np.maximum(box[1], np.subtract(space.shape, 1))])
        needed = box[1] - box[0] + 1
    shape = tuple(
        _next_size(n) if _next_size(n) <= max(1.15 * n, 64) else smooth_size(n)
        for n in needed.tolist()
    )
    margins = np.minimum(margins, (shape - sides) // 2)
    return space.centred(box, shape, tuple(margins.tolist()))


def _level(domain: Domain, content: Array, cell: float, *, crops: bool) -> PyramidLevel:
    """Cells of about `cell` millimetres, chosen so that the region has a fast size."""
    axes, reference = [], domain.length / REFERENCE_CELLS[len(domain.shape)]
    reach = tuning.MARGIN_CELLS * max(cell, reference)  # the regulariser's, in millimetres
    for (first, last), start, size, spacing in zip(
        content.T.tolist(), domain.start, domain.shape, domain.spacing, strict=True
    ):
        voxels = cell / spacing if cell > 1.001 * spacing else 1  # in a cell
        margin = max(1, ceil(reach / (voxels * spacing) - 0.2))
        side = last - first + 1
        region = _nearest_size(side / voxels + 2 * margin)
        if voxels == 1:  # the cells cannot give way, so the margin may
            least = ceil(tuning.LEAST_OF_STAGE_MARGIN[len(domain.shape)] * margin)
            region = _next_size(side + 2 * least)
            margin = min(margin, (region - side) // 2)
        padded = min(size, floor(size * (region - 2 * margin) / side))
        while padded < size and smooth_size(padded) != padded:
            padded -= 1
        offset = round(((first + last + 1) / 2 - start) * padded / size - region / 2)
        if crops and min(offset, padded - region - offset) >= tuning.MARGIN_CELLS:
            axes.append((padded, offset, region, margin))
        else:
            padded = size if voxels == 1 else min(size, _nearest_size(size / voxels))
            axes.append((padded, 0, padded, 0))
    shape, offsets, regions, margins = zip(*axes, strict=True)
    return PyramidLevel(shape, offsets, regions, margins, domain.length / cell)


def _next_size(least: float) -> int:
    return FINE_SIZES[bisect_left(FINE_SIZES, least)]


def _nearest_size(size: float) -> int:
    size = max(size, tuning.FEWEST_CELLS)
    return min(FINE_SIZES, key=lambda fast: max(fast / size, size / fast))
