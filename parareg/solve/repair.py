"""What a map promises, and the repair of one that falls short of it. Collective.

A repair marks the voxels that fold or break a bound, and makes the velocity smoother around them.
The stationary rule does that by a local penalty, and optimises again. Under the compositive rule,
one more stage would add detail to a map that has too much, so its stages are blurred instead.
"""

from dataclasses import replace
from math import inf, prod

import numpy as np

from parareg.analysis.chain import chained
from parareg.analysis.jacobian import least_corners
from parareg.model.transport import Transport, steps_for, transport_rate
from parareg.prepare.scan import Scan
from parareg.settings.options import Settings
from parareg.settings.tuning import repairs as tuning
from parareg.solve.deformation import Deformation, Velocity
from parareg.solve.stage import Stage
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array
from parareg.spectral.resample import resample
from parareg.spectral.sampler import Sampler


def shortfall(deformation: Deformation, settings: Settings) -> str | None:
    """How an exported map breaks its promise, and what to change; None if it does not."""
    measured, initial = deformation.regularity, deformation.initial
    found = measured.deformable_jacobian
    start = f"start from a smoother map than {initial.name}, or " if initial else ""
    if folds := _folds(deformation):
        return advice_on_folds(folds, settings, start)
    if settings.jacobian_bounds:
        low, high = settings.jacobian_bounds
        if not low <= found.min <= found.max <= high:
            return (
                f"the Jacobian spans {found.min:.4g} to {found.max:.4g}, outside the bounds "
                f"{low:g} to {high:g}; {start}widen them, or raise --stiffness or --max-iterations"
            )
    if settings.search_beta and measured.det_f.min <= settings.search_beta:
        return (
            f"det F falls to {measured.det_f.min:.4g} even at --beta-v 1; "
            f"{start}lower the bound of --search-beta, or raise --beta-w"
        )
    return None


def advice_on_folds(folds: int, settings: Settings, first: str = "") -> str:
    """The shortfall of a map that folds, with any remedy that is to come `first`."""
    barrier = "lower --strain-limit" if settings.strain_limit else "set --strain-limit 1.2"
    return f"the map folds at {folds} voxels; {first}raise --stiffness, or {barrier}"


def next_repair(stage: Stage, deformation: Deformation, settings: Settings) -> Stage | None:
    """The stage that repairs a map, or None if the map is sound or must be left as it is."""
    allowed = stage.repairs < tuning.MOST_REPAIRS and (
        stage.strain_limit or settings.jacobian_bounds
    )
    if not (allowed and shortfall(deformation, settings)):
        return None
    bounds = stage.divergence_bounds
    return replace(
        stage,
        divergence_bounds=bounds and (tuning.RETREAT * bounds[0], tuning.RETREAT * bounds[1]),
        firmness=tuning.FIRMING * stage.firmness,
        repairs=stage.repairs + 1,
    )


def local_weight(deformation: Deformation, before: Array | None, settings: Settings) -> Array:
    """The weight of the local penalty, raised along the paths of the voxels that fall short."""
    ((grid, velocity),), marks = deformation.velocities, _marks(deformation, settings)
    steps = steps_for(transport_rate(grid, velocity), cfl=1.0)
    transport, paths = Transport(grid, -velocity, 1 / steps), marks.copy()
    for _ in range(steps):
        transport.advance([marks])
        np.maximum(paths, marks, out=paths)
    weight = 0.0 if before is None else before
    rise = tuning.FIRST_LOCAL_WEIGHT + (tuning.LOCAL_WEIGHT_GROWTH - 1) * weight
    return np.asarray(weight + np.clip(paths, 0, 1) * rise)


def smoothed(deformation: Deformation, repairs: int, settings: Settings) -> Deformation:
    """The map with its finest stages blurred around the marks, more so as `repairs` go on."""
    marks, gently = _marks(deformation, settings), not _folds(deformation)
    width = tuning.REPAIR_CELLS * tuning.REPAIR_GROWTH ** (repairs - 1)
    share = min(1, tuning.GENTLE_REPAIR * repairs) if gently else 1
    shapes = sorted({each.grid.shape for each in deformation.velocities}, key=prod, reverse=True)
    if settings.symmetric:
        marks = _halfway(marks, deformation)
    velocities, masks = [], {}
    for grid, values in deformation.velocities:
        if grid.shape in shapes[: tuning.REPAIR_LEVELS + repairs - 1]:
            sigmas = [width] * grid.ndim
            if grid.shape not in masks:
                masks[grid.shape] = share * _mask(marks, deformation.grid, grid, sigmas)
            detail = np.stack([grid.lines.smooth(part, sigmas) for part in values]) - values
            change = masks[grid.shape] * detail
            # The mask's own slope must not change volumes, unless that takes a second direction.
            if (gently or settings.incompressible) and not settings.phase_axis:
                change = _with_divergence(grid, change, masks[grid.shape] * grid.divergence(detail))
            values = values + change
        velocities.append(Velocity(grid, values))
    return replace(deformation, velocities=velocities, sides=())


def _folds(deformation: Deformation) -> int:
    """Those that remain when the creases are mended, in the map or else in its inverse."""
    forward = max(deformation.forward.corner_folds, deformation.regularity.folds)
    return forward or deformation.inverse.corner_folds


def _marks(deformation: Deformation, settings: Settings) -> Array:
    """On the deformation's grid: 1 near the voxels that fall short or nearly do, and else 0."""
    low, high = tuning.NEARLY_FOLDED, inf
    if settings.jacobian_bounds:
        low, high = (bound**tuning.NEAR_BOUND for bound in settings.jacobian_bounds)
    domain, grid, determinant = (
        deformation.domain,
        deformation.grid,
        deformation.regularity.determinant,
    )
    forward, inverse = deformation.forward, deformation.inverse
    deformable = determinant.values / float(np.linalg.det(forward.mapping.linear))
    outside = Field(determinant.layout, ~((low <= deformable) & (deformable <= high)))
    if forward.corner_folds:
        outside.values[least_corners(forward.mapping).values < tuning.NEARLY_FOLDED] = True
    if inverse.corner_folds:
        corners = least_corners(inverse.mapping)
        folded = Field(corners.layout, (corners.values < tuning.NEARLY_FOLDED).astype("f"))
        outside.values[forward.mapping.pull(folded, deformation.moving).values > 0] = True
    with domain.grid(grid.comm, domain.shape, grid.dtype, tuned=False) as fine:
        cells = (i + start for i, start in zip(fine.layout.indices(), domain.start, strict=True))
        sigmas = (tuning.MARK_CELLS * np.divide(fine.shape, grid.shape)).tolist()
        if domain.halfway:
            marked = Scan(domain.image, Field(outside.layout, outside.values.astype("f")), 0.0)
            marks = domain.sample(marked, np.eye(grid.ndim + 1), fine)
        else:
            marks = outside.fetch(list(cells))
        marks = resample(fine.lines.smooth(marks, sigmas), fine, grid)
    marks *= 2 * float(np.prod(sigmas) * (2 * np.pi) ** (grid.ndim / 2))  # a lone voxel gives 2
    return grid.lines.smooth(np.clip(marks, 0, 1), [1.0] * grid.ndim)


def _halfway(marks: Array, deformation: Deformation) -> Array:
    """Marks where the first half of a symmetric map takes them, and where its fine stages act."""
    grid, velocities = deformation.grid, deformation.velocities
    back = chained(velocities[len(velocities) // 2 :], grid, inverse=True)
    sampler = Sampler(Field(grid.layout, marks), periodic=True)
    return np.asarray(back.warp([sampler], grid.layout, (0,) * grid.ndim)[0][0])


def _mask(marks: Array, grid: Grid, own: Grid, sigmas: list[float]) -> Array:
    """Nearly 1 at each mark, however small, with an edge as soft as the smoothing."""
    spread = own.lines.smooth(resample(marks, grid, own), sigmas)
    reach = sigmas[0] * (own.cell_volume / grid.cell_volume) ** (1 / own.ndim)
    lone_mark = (1 + (reach / tuning.MARK_SIGMA) ** 2) ** (-own.ndim / 2)
    return np.asarray(np.tanh(np.maximum(spread, 0) * (tuning.MASK_GAIN / lone_mark)))


def _with_divergence(grid: Grid, vector: Array, divergence: Array) -> Array:
    """The nearest vector field that has this divergence, less its mean."""
    k = grid.wavevector
    along = -1j * k / np.maximum(np.sum(k * k, axis=0), 1e-20) * grid.forward(divergence)
    return grid.backward(grid.project(grid.forward(vector)) + along)
