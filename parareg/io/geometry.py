"""Where an array's cells lie in the world."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from parareg.spectral.field import Shape
from parareg.spectral.ranks import Array

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # and back


class Calibration(NamedTuple):
    """The voxel size per array axis, as a microscope's file states it. `unit` may be unknown."""

    sizes: tuple[float, ...]
    unit: str


@dataclass(frozen=True, eq=False)
class Geometry:
    """A 2D or 3D grid. `matrix` takes array indices to ITK's world: LPS millimetres.

    A picture's array is (row, column), and its world is (column, row). `header` holds the NIfTI
    fields that place a medical image, so that outputs overlay it in every reader. A microscopy
    image has a picture's axes, and a place of its own.

    With `in_pixels`, the world is stretched by the voxel sizes for matching only: users' fields
    and transforms count pixels. `full` is the finest level of the pyramid that this grid is from.
    """

    shape: Shape
    matrix: Array
    kind: Literal["medical", "microscopy", "picture", "array"] = "array"
    header: dict[str, Any] | None = None
    calibration: Calibration | None = None
    in_pixels: bool = False
    full: "Geometry | None" = None

    @property
    def ndim(self) -> int:
        """2 or 3."""
        return len(self.shape)

    @property
    def spacing(self) -> tuple[float, ...]:
        """The cell's side along each array axis."""
        return tuple(np.linalg.norm(self.matrix[:-1, :-1], axis=0).tolist())

    @property
    def is_placed(self) -> bool:
        """Whether its file says where it lies."""
        return self.kind in ("medical", "microscopy")

    @property
    def x_is_last(self) -> bool:
        """Whether the array's axes are (plane, row, column), the reverse of ITK's."""
        return self.kind in ("picture", "microscopy")

    @property
    def finest(self) -> "Geometry":
        """The grid at full resolution."""
        return self.full or self

    @property
    def as_exported(self) -> "Geometry":
        """The grid in the world of users' fields and transforms."""
        if not self.in_pixels:
            return self
        matrix = picture_matrix(np.ones(self.ndim))
        if self.full:  # A binned picture still counts the pixels of its file.
            matrix = matrix @ np.linalg.solve(self.full.matrix, self.matrix)
        return replace(self, matrix=matrix, in_pixels=False)

    def rescaled(self, shape: Shape, ratio: Array) -> "Geometry":
        """A grid from the same corner, whose cells are `ratio` times as large."""
        to_own = np.diag([*ratio, 1.0])
        to_own[:-1, -1] = (ratio - 1) / 2
        sized = self.calibration
        sized = sized and sized._replace(sizes=tuple((ratio * sized.sizes).tolist()))
        return Geometry(shape, self.matrix @ to_own, self.kind, None, sized, self.in_pixels)

    def same_grid(self, other: "Geometry") -> bool:
        """Whether every cell lies within a thousandth of a cell of the other's."""
        if self.shape != other.shape:
            return False
        drift = np.abs(self.matrix - other.matrix) @ [*self.shape, 1]
        return bool(drift.max() < 1e-3 * min(self.spacing))

    def to_json(self) -> dict[str, Any]:
        """As JSON holds it."""
        full = self.full.to_json() if self.full else None
        return vars(self) | {"matrix": self.matrix.tolist(), "full": full}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Geometry":
        """The inverse of `to_json`."""
        sized, full = stored.get("calibration"), stored.get("full")
        return cls(
            tuple(stored["shape"]),
            np.array(stored["matrix"]),
            stored["kind"],
            stored["header"],
            Calibration(tuple(sized[0]), sized[1]) if sized else None,
            stored.get("in_pixels", False),
            cls.from_json(full) if full else None,
        )


def picture_matrix(sides: Array) -> Array:
    """The matrix of a picture with these sides per array axis."""
    matrix = np.diag([*sides, 1.0])
    matrix[:-1] = matrix[-2::-1].copy()
    return matrix


def squeezed(shape: Shape) -> Shape:
    """A shape without its axes of length 1."""
    return tuple(size for size in shape if size != 1)


def placed_in_volume(shape: Shape, placement: Array, header: dict[str, Any] | None) -> Geometry:
    """The geometry of up to three axes that a 4x4 LPS matrix places.

    A single slice becomes 2D. Its world is that of the nearest of the three main planes, rotated
    into the slice: x and y for an axial one, as in ITK.
    """
    kept = [axis for axis, size in enumerate(shape) if size != 1]
    if len(kept) != 2:
        return Geometry(squeezed(shape), placement, "medical", header)
    normal = np.cross(*placement[:3, kept].T)
    normal /= np.linalg.norm(normal)
    main = np.delete(np.eye(3), np.abs(normal).argmax(), axis=0)
    basis = nearest_orthogonal(main - np.outer(main @ normal, normal))
    matrix = np.vstack([basis @ placement[:3, [*kept, 3]], [0, 0, 1]])
    return Geometry(squeezed(shape), matrix, "medical", header)


def in_volume(matrix: Array) -> Array:
    """A 2D or 3D homogeneous matrix as a 4x4 one."""
    volume, kept = np.eye(4), [*range(len(matrix) - 1), 3]
    volume[np.ix_(kept, kept)] = matrix
    return volume


def nearest_orthogonal(matrix: Array) -> Array:
    """The orthogonal factor of the polar decomposition."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(left @ right)
