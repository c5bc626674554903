"""What every format's reader gives: a described array that can be read a block at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parareg.errors import InputError, PararegError
from parareg.io.geometry import Geometry, picture_matrix, squeezed
from parareg.io.oriented import Oriented
from parareg.spectral.field import Box, Shape
from parareg.spectral.ranks import Array

MOST_VOXELS = 4096**3
LONGEST_SIDE = 32767  # NIfTI-1's limit, and so that of the files that we write
_BEST_COMPRESSION = 10_000  # beyond deflate's best, even on one bit per pixel
_HARMLESS_BYTES = 2**27  # a nearly empty mask may pack better still
_MOST_LISTED = 40

RGB = ("red", "green", "blue")
ALPHA, PREMULTIPLIED = "alpha", "premultiplied alpha"


@dataclass(frozen=True)
class Legend:
    """What an image's values are, so that a warped image can be written as its source was.

    `channels` are stored apart, and one of them must be chosen for matching. `samples` are stored
    together, as colours are, and have a brightness. An image has at most one of the two kinds.
    """

    channels: tuple[str, ...] = ()
    samples: tuple[str, ...] = ()
    labels: bool = False
    # The variant of its format: "imagej" or "ome" for TIFF, "afni" for NIfTI with maps on the fifth
    # axis, and the version for OME-Zarr.
    dialect: str = ""
    axes: str = ""  # of an OME-Zarr, with those of length 1
    # The step along a NIfTI file's fourth axis with its unit's code, which need not be one of time.
    nifti_step: tuple[float, int] | None = None
    segments: tuple[tuple[str, str], ...] = ()  # the keys and values that describe them to Slicer
    oriented: Oriented | None = None  # if the components are, or may be, vectors or tensors

    @property
    def names(self) -> tuple[str, ...]:
        """Of the components of one voxel; none for a grey image."""
        return self.channels or self.samples


class Wanted(NamedTuple):
    """How an image is to be read."""

    spacing: Any = None  # for sources with no geometry of their own
    labels: bool = False  # the stored values, however a viewer would show them
    channel_axis: int | None = None  # for arrays with no header
    ndim: int | None = None  # if it is known, which tells colours from slices in an array
    part: str = ""  # of a container: what follows `:/` in its name
    oriented: bool = False  # whether vectors and tensors are read, and not refused


@dataclass
class Source:
    """An opened file or array. Nothing here communicates.

    `blocks` yields one box of each volume that is asked for, in ascending order. Volumes are
    counted over the channels, then the frames. Boxes are cut along `slab_axis` alone, unless that
    is None. A block of an image with samples has them on a leading axis.
    """

    geometry: Geometry
    blocks: Callable[[Box, Sequence[int]], Iterator[Array]]
    frames: int = 1
    slab_axis: int | None = None
    frame_seconds: float | None = None  # None if the source does not state it
    warnings: list[str] = field(default_factory=list)
    legend: Legend = Legend()
    format: str = ""
    sized_by: str | None = None  # what gave the voxel size
    in_pieces: bool = False  # whether a small box costs little to read
    stored_voxels: int = 0  # those that must be read for all of it, if it is binned as it is read
    pyramid: "tuple[Source, ...] | None" = None  # coarser levels; None if only this one will do


class SeveralImagesError(InputError):
    """A container of which one part must be named. `parts` describes each, by that name."""

    parts: dict[str, str]

    @classmethod
    def of(cls, problem: str, parts: dict[str, str]) -> "SeveralImagesError":
        """The error that lists the parts."""
        error = cls(f"{problem}; give one of {listed(parts)}")
        error.parts = parts
        return error


def listed(parts: dict[str, str]) -> str:
    """Names with their descriptions, for a message."""
    shown = [f"{name} ({what})" for name, what in list(parts.items())[:_MOST_LISTED]]
    return ", ".join(shown) + (", and more" if len(parts) > _MOST_LISTED else "")


def sized(shape: Sequence[int]) -> str:
    """A shape for a message."""
    return "x".join(map(str, shape))


def numbered(count: int) -> tuple[str, ...]:
    """The names of channels that have none. One channel is a grey image."""
    return tuple(map(str, range(count))) if count > 1 else ()


def channel_names(stated: Sequence[str], count: int) -> tuple[str, ...]:
    """The stated names if there is one for each channel, and the index where one is empty."""
    names = stated if len(stated) == count else [""] * count
    return tuple(name.strip() or str(index) for index, name in enumerate(names))


def colour_names(count: int) -> tuple[str, ...]:
    """The samples of a picture in the usual order: grey or RGB, then any alpha."""
    usual = {2: ("grey", ALPHA), 3: RGB, 4: (*RGB, ALPHA)}
    return usual.get(count) or numbered(count)


def from_extra(module: str, extra: str, needed_for: object) -> Any:
    """An optional library, or an error that names the extra that brings it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{needed_for} needs {module}; install the extra parareg[{extra}], "
            f"or pip install {module}"
        ) from None


def check_shape(name: object, shape: Shape) -> None:
    """Refuse spatial axes that are no 2D or 3D image, or beyond the limits."""
    size = sized(shape) or "a single number"
    if len(squeezed(shape)) not in (2, 3) or min(shape) < 1:
        raise InputError(f"{name} is not a 2D or 3D image: its size is {size}")
    if max(shape) > LONGEST_SIDE or prod(shape) > MOST_VOXELS:
        raise InputError(
            f"{name} claims a size of {size}, beyond the limit of {LONGEST_SIDE} per side and "
            f"{MOST_VOXELS:.2g} voxels; its header is probably damaged, so export it again"
        )


def check_holds(path: Path, claimed: int, held: int | None = None) -> None:
    """Refuse a file that holds, or could unpack to, fewer bytes than its header claims."""
    if held is None:
        held = max(path.stat().st_size * _BEST_COMPRESSION, _HARMLESS_BYTES)
    if claimed > held:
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
    sides = np.broadcast_to(sides, len(kept))
    if picture:
        return Geometry(kept, picture_matrix(sides), "picture")
    return Geometry(kept, np.diag([*sides, 1.0]))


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
        cause = (str(error).strip().splitlines() or [type(error).__name__])[-1].strip()[:300]
        raise InputError(
            f"{name} is truncated, damaged or of another format ({cause}); copy or export it again"
        ) from error
