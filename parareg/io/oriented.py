"""Vectors and tensors in files: the order of their components, and the axes that those lie along.

Nothing here communicates.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from parareg.spectral.ranks import Array

Kind: TypeAlias = Literal["vectors", "tensors"]
Axes: TypeAlias = Literal["lps", "ras", "voxel", "fsl"]
# "lower" and "upper" are triangles, row by row. Teem's "masked" puts a confidence before "upper".
Order: TypeAlias = Literal["lower", "upper", "diagonal first", "masked", "full"]


class Convention(NamedTuple):
    """How a family of programs stores these values, where their file does not say."""

    vector_axes: Axes
    tensor_axes: Axes
    order: Order
    is_diffusion: bool = False  # Its files are plain series, and its vectors have no sign.

    def axes(self, kind: Kind) -> Axes:
        """Those of one kind of values."""
        return self.vector_axes if kind == "vectors" else self.tensor_axes


CONVENTIONS = {
    "itk": Convention("lps", "voxel", "lower"),
    "fsl": Convention("fsl", "fsl", "upper", is_diffusion=True),
    "mrtrix": Convention("ras", "ras", "diagonal first", is_diffusion=True),
    "lps": Convention("lps", "lps", "lower"),
    "ras": Convention("ras", "ras", "lower"),
    "voxel": Convention("voxel", "voxel", "lower"),
}


class Oriented(NamedTuple):
    """What a header says of values that turn with the anatomy. None is what it leaves open."""

    kind: Kind | None = None
    convention: str | None = None
    order: Order | None = None
    frame: tuple[tuple[float, ...], ...] | None = None  # NRRD's: each component's direction in LPS


# ITK's images have components of no stated kind, and keep a tensor's upper triangle.
IN_ITK = Oriented(None, "itk", "upper")


def entries(order: Order, size: int) -> list[tuple[int, int]]:
    """The row and the column of each stored component of a symmetric matrix."""
    every = [(row, column) for row in range(size) for column in range(size)]
    upper = [(row, column) for row, column in every if row <= column]
    return {
        "lower": [(row, column) for row, column in every if row >= column],
        "upper": upper,
        "masked": upper,
        "diagonal first": sorted(upper, key=lambda entry: entry[0] != entry[1]),
        "full": every,
    }[order]


def stored_count(order: Order | None, size: int) -> int:
    """How many values a voxel has. Vectors have no order."""
    return len(entries(order, size)) + (order == "masked") if order else size


def component_names(order: Order | None, size: int) -> tuple[str, ...]:
    """As in "x" or "xy"."""
    places = entries(order, size) if order else [(axis,) for axis in range(size)]
    return tuple("".join("xyz"[axis] for axis in sorted(place)) for place in places)


def as_matrices(values: Array, order: Order, size: int) -> Array:
    """(n, size, size) symmetric matrices from their (components, n) stored values."""
    if order == "masked":
        values = np.where(values[0] < 0.5, 0, values[1:])
    matrices = np.empty((values.shape[1], size, size))
    for (row, column), component in zip(entries(order, size), values, strict=True):
        matrices[:, row, column] = matrices[:, column, row] = component
    return matrices


def as_components(matrices: Array, order: Order) -> Array:
    """The inverse of `as_matrices`, but without a mask."""
    rows, columns = zip(*entries(order, matrices.shape[-1]), strict=True)
    return np.asarray(matrices[:, rows, columns].T)
