"""A rigid or affine fit of two small images, as a problem for L-BFGS on one rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import lattice, transform
from parareg.io.geometry import Geometry
from parareg.linear.motions import exponential, generators
from parareg.optimize.lbfgs import LBFGS
from parareg.prepare.distance import distance_for
from parareg.settings.tuning import linear as tuning
from parareg.spectral.field import Field
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array
from parareg.spectral.sampler import Sampler


@dataclass(frozen=True)
class Thumbnail:
    """A whole small image on a one-rank grid, with a weight unless it counts everywhere."""

    grid: Grid
    geometry: Geometry
    values: Array
    weight: Array | None
    background: float


class LinearFit:
    """The distance under `start` ∘ exp(motion), with the motion about the fixed image's centre.

    With `overlap_only`, what the moving image does not show at `start` is left out.
    """

    def __init__(
        self,
        fixed: Thumbnail,
        moving: Thumbnail,
        start: Array,
        model: str,
        metric: str,
        floor: float,
        *,
        overlap_only: bool,
    ) -> None:
        grid, geometry = fixed.grid, fixed.geometry
        self.grid, self.generators = grid, generators(grid.ndim, model)
        # In this frame a unit of any parameter moves the image's rim about equally far.
        radius = max(np.multiply(geometry.shape, geometry.spacing)) / 2
        self._frame = np.diag([radius] * grid.ndim + [1.0])
        self._frame[:-1, -1] = transform(geometry.matrix, (np.c_[list(grid.shape)] - 1) / 2)[:, 0]
        self.to_frame = inv(self._frame) @ geometry.matrix
        self.points = lattice(grid.layout, self.to_frame)
        self._start = start
        self.to_moving = inv(moving.geometry.matrix) @ start @ self._frame
        self.sample = Sampler(Field(moving.grid.layout, moving.values))

        weight = fixed.weight
        if overlap_only and moving.weight is not None:
            seen = Sampler(Field(moving.grid.layout, moving.weight))(
                transform(self.to_moving, self.points)
            )
            weight = seen if weight is None else seen * weight
        self.distance = distance_for(metric, grid, fixed.values, weight, tuning.WINDOW, floor)
        self.spring = 0.0

    def solve(self, iterations: int) -> tuple[float, Array]:
        """The least distance found, and its map of world points."""
        start = _Pose(self, np.zeros(len(self.generators)))
        self.spring = tuning.SPRING * float(start.normal_matrix.diagonal().mean()) + 1e-12
        optimizer = LBFGS(self, start)
        for _ in range(iterations):
            before = optimizer.point.x
            if (
                optimizer.step() is None
                or np.abs(optimizer.point.x - before).max() < tuning.SHORTEST_STEP
            ):
                break
        pose = optimizer.point
        return pose.match.value, self._start @ self._frame @ pose.motion @ inv(self._frame)

    def inner(self, a: Array, b: Array) -> float:
        """The inner product of parameters."""
        return float(a @ b)

    def line(self, origin: "_Pose", direction: Array) -> "_Line":
        """The distance along a ray of parameters."""
        return _Line(self, origin, direction)


class _Pose:
    def __init__(self, fit: LinearFit, x: Array) -> None:
        self.x, self._fit = x, fit
        self.motion = exponential(np.tensordot(x, fit.generators, 1))
        self._image = fit.sample(transform(fit.to_moving @ self.motion, fit.points))
        self.match = fit.distance(self._image)
        self.value = self.match.value + fit.spring * float(x @ x) / 2

    @cached_property
    def gradient(self) -> Array:
        derivative = self.match.derivative().ravel()
        pull = self._changes @ derivative * self._fit.grid.cell_volume
        return np.asarray(pull + self._fit.spring * self.x, float)

    def precondition(self, residual: Array) -> Array:
        return np.asarray(np.linalg.solve(self._hessian, residual))

    def expected_curvature(self, direction: Array) -> float:
        return float(direction @ self._hessian @ direction)

    @cached_property
    def _changes(self) -> Array:
        """The warped image's derivative by each parameter, from its own slopes."""
        fit, ndim, dtype = self._fit, self._fit.grid.ndim, self._image.dtype
        nudged = exponential(np.tensordot(self.x, fit.generators, 1) + 1e-6 * fit.generators)
        # Each parameter's motion, in cells, as a linear function of the point.
        motions = (inv(self.motion @ fit.to_frame) @ (nudged - self.motion) / 1e-6)[:, :-1]
        slopes = np.reshape(np.gradient(self._image), (ndim, 1, -1))
        points = np.ones((ndim + 1, self._image.size), dtype)
        points[:-1] = fit.points.reshape(ndim, -1)
        moments = (slopes * points).reshape(-1, self._image.size)
        return np.asarray(motions.reshape(len(motions), -1).astype(dtype) @ moments)

    @cached_property
    def normal_matrix(self) -> Array:
        weighted = self._changes * np.ravel(self.match.stiffness())
        return np.asarray(weighted @ self._changes.T * self._fit.grid.cell_volume, float)

    @property
    def _hessian(self) -> Array:
        return self.normal_matrix + self._fit.spring * np.eye(len(self.x))


class _Line:
    def __init__(self, fit: LinearFit, origin: _Pose, direction: Array) -> None:
        self._fit, self._origin, self._direction = fit, origin, direction
        self.longest_step = tuning.LONGEST_STEP / float(np.abs(direction).max())

    def at(self, step: float) -> _Pose:
        return _Pose(self._fit, self._origin.x + step * self._direction)

    def decrease(self, value: float) -> float:
        return self._origin.value - value
