"""What every format's reader gives: a described array that can be read a block at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from parareg.errors import InputError, PararegError
from parareg.io.geometry import Geometry, squeezed
from parareg.spectral.field import Box, Shape
from parareg.spectral.ranks import Array

MOST_VOXELS = 4096**3
LONGEST_SIDE = 32767  # NIfTI-1's limit, and so that of the files that we write
_BEST_COMPRESSION = 10_000  # beyond deflate's best, even on one bit per pixel


@dataclass
class Source:
    """An opened file or array. Nothing here communicates.

    `blocks` yields one box of each frame in turn. Boxes are cut along `slab_axis` alone, unless
    that is None. A block may have a leading axis of colours: grey and alpha, RGB, or RGBA.
    """

    geometry: Geometry
    blocks: Callable[[Box], Iterator[Array]]
    frames: int = 1
    slab_axis: int | None = None
    frame_seconds: float = 1.0
    warnings: list[str] = field(default_factory=list)


def check_shape(name: object, shape: Shape) -> None:
    """Refuse spatial axes that are no 2D or 3D image, or beyond the limits."""
    size = "x".join(map(str, shape)) or "a single number"
    if len(squeezed(shape)) not in (2, 3) or min(shape) < 1:
        raise InputError(f"{name} is not a 2D or 3D image: its size is {size}")
    if max(shape) > LONGEST_SIDE or prod(shape) > MOST_VOXELS:
        raise InputError(
            f"{name} claims a size of {size}, beyond the limit of {LONGEST_SIDE} per side and "
            f"{MOST_VOXELS:.2g} voxels; its header is probably damaged, so export it again"
        )


def check_holds(path: Path, claimed: int, held: int | None = None) -> None:
    """Refuse a file that holds, or could unpack to, fewer bytes than its header claims."""
    if claimed > (path.stat().st_size * _BEST_COMPRESSION if held is None else held):
        raise InputError(
            f"{path} is truncated or damaged: its header claims {claimed:,} bytes, "
            "more than the file holds; copy or export it again"
        )


def plain_geometry(name: object, shape: Shape, spacing: Any, *, picture: bool = False) -> Geometry:
    """The geometry of an array with none of its own: only `spacing`, if that is given."""
    check_shape(name, shape)
    kept = squeezed(shape)
    try:
        sides = np.array(1.0 if spacing is None else spacing, float).ravel()
    except (TypeError, ValueError):
        sides = np.empty(0)
    if len(sides) == len(shape):
        sides = sides[np.array(shape) != 1]
    if len(sides) not in (1, len(kept)) or not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(
            f"the spacing of {name} must be {len(kept)} numbers above 0, not {spacing}"
        )
    matrix = np.diag([*np.broadcast_to(sides, len(kept)), 1.0])
    if picture:
        matrix[:-1] = matrix[-2::-1].copy()
    return Geometry(kept, matrix, "picture" if picture else "array")


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into one message that names it."""
    try:
        yield
    except (PararegError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or name} does not exist; check the path") from error
    except (PermissionError, IsADirectoryError) as error:
        raise InputError(f"{name} cannot be read: {error.strerror}") from error
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[-1]
        raise InputError(
            f"{name} is truncated, damaged or of another format ({cause}); copy or export it again"
        ) from error
