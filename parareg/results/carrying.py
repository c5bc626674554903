"""Users' images, labels and points, carried through a result. Everything here is collective."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from math import isfinite
from numbers import Real
from typing import Any, get_args

import numpy as np
from numpy.linalg import inv

from parareg.analysis.mapping import Mapping
from parareg.analysis.points import transform, within
from parareg.errors import InputError, PararegWarning
from parareg.io.export import check_output, write_series
from parareg.io.geometry import Geometry
from parareg.io.images import Image, ImageLike, open_image, split_dataset, suffix_of
from parareg.prepare.scan import background_of
from parareg.results.pair_map import PairMap
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array, Comm, agreed, anywhere
from parareg.spectral.sampler import Interpolation

_COLOUR_FORMATS = (".png", ".jpg", ".jpeg", ".tif", ".tiff")


def carry_image(
    pair_map: PairMap,
    given: ImageLike,
    *,
    labels: bool,
    inverse: bool,
    reference: ImageLike | None,
    interpolation: str | None,
    fill: float | None,
    output: str | os.PathLike[str] | None,
) -> Array | None:
    """The carried image, whole; or None after writing it to `output`, a frame at a time."""
    comm, kind = pair_map.comm, _interpolation(interpolation, labels=labels)
    if fill is not None and not isinstance(fill, Real):
        raise InputError(f"--fill must be a number, not {fill!r}")
    home, target = (
        (pair_map.fixed, pair_map.moving) if inverse else (pair_map.moving, pair_map.fixed)
    )
    image = open_image(given, comm, series=True, labels=labels)
    source = placement(image, home)
    if source.same_grid(target) and not source.same_grid(home):
        side, advice = ("moving", "leave out") if inverse else ("fixed", "add")
        warn(
            comm, f"{image.name} lies on the {side} grid; if it is of that side, {advice} --inverse"
        )
    if reference is not None:
        target = placement(open_image(reference, comm, series=True, role="reference"), target)
    count, colour = image.source.frames, False
    if output is not None:
        check_output(output, target, comm, frames=count, labels=labels)
        colour = target.ndim == 2 and suffix_of(split_dataset(output)[0]) in _COLOUR_FORMATS
    mapping = pair_map.mapping(inverse=inverse)

    def carried() -> Iterator[Field]:
        for frame in image.frames(colour=colour or labels):
            if frame.components and not colour:
                frame = label_map(image.name, frame)
            outside = 0 if labels and fill is None else fill
            if kind == "nearest" and outside is not None:
                frame = _able_to_hold(image.name, frame, outside, widen=not labels)
            moved = pulled(mapping, frame, source, target, kind, outside)
            yield as_picture(moved, frame.values.dtype) if colour else moved

    if output is not None:
        write_series(output, carried(), count, target, image.source.frame_seconds)
        return None
    frames = [frame.gather() for frame in carried()]
    return frames[0] if count == 1 else np.stack(frames, axis=-1)


def warped_image(moving: Image, mapping: Mapping) -> Field:
    """The moving image in its own units on the fixed grid; a picture keeps its type too."""
    raw = moving.read()
    warped = pulled(mapping, raw, moving.geometry)
    return as_picture(warped, raw.values.dtype) if mapping.geometry.kind == "picture" else warped


def pulled(
    mapping: Mapping,
    image: Field,
    source: Geometry,
    target: Geometry | None = None,
    kind: Interpolation = "linear",
    fill: float | None = None,
) -> Field:
    """An image under a map, with its background outside. Interpolation would spread NaN."""
    if image.components:
        colours = (Field(image.layout, colour) for colour in image.values)
        moved = [pulled(mapping, colour, source, target, kind, fill) for colour in colours]
        return Field(moved[0].layout, np.stack([colour.values for colour in moved]))
    background = background_of(image)
    if kind != "nearest" and image.values.dtype.kind == "f":
        known = np.isfinite(image.values)
        image = (
            image
            if known.all()
            else replace(image, values=np.where(known, image.values, background))
        )
    return mapping.pull(image, source, target, kind, background if fill is None else fill)


def as_picture(moved: Field, dtype: np.dtype[Any]) -> Field:
    """Interpolated values back in a picture's own integer type."""
    if dtype.kind not in "iu" or moved.values.dtype == dtype:
        return moved
    limits = np.iinfo(dtype)
    rounded = np.clip(np.rint(np.nan_to_num(moved.values)), limits.min, limits.max)
    return Field(moved.layout, rounded.astype(dtype))


def carry_points(
    pair_map: PairMap, points: Any, *, inverse: bool, ras: bool
) -> tuple[Array, Array]:
    """The carried (n, d) points, and which of them start outside their image."""
    comm, ndim = pair_map.comm, pair_map.fixed.ndim
    home, target = (
        (pair_map.fixed, pair_map.moving) if inverse else (pair_map.moving, pair_map.fixed)
    )
    with agreed(comm):
        try:
            given = np.array(points, float)
        except (TypeError, ValueError):
            raise InputError(f"the points must be an (n, {ndim}) array of numbers") from None
        if given.ndim not in (1, 2) or given.shape[-1] != ndim:
            raise InputError(f"the points must have the shape (n, {ndim}), not {given.shape}")
        if not (np.abs(given) < 1e12).all():
            raise InputError("the points must be finite; remove the rows with NaN or infinity")
    if ras and "medical" not in (home.kind, target.kind):
        raise InputError("--ras is for medical images; these have no patient's axes")
    start = transform(_to_world(home, ras=ras), given.reshape(-1, ndim).T)
    # A point goes the opposite way to the map that pulls its image.
    carry = pair_map.mapping(inverse=not inverse).point_map()
    end = np.hstack(comm.allgather(carry(np.array_split(start, comm.size, axis=1)[comm.rank])))
    outside = ~within(home.shape, transform(inv(home.matrix), start))
    moved = transform(inv(_to_world(target, ras=ras)), end)
    return moved.T.reshape(given.shape), outside.reshape(given.shape[:-1])


def placement(image: Image, grid: Geometry) -> Geometry:
    """Where an image lies: as its header says, or else over the registered image's `grid`."""
    own = image.geometry
    if own.ndim != grid.ndim:
        raise InputError(
            f"{image.name} is {own.ndim}D, but the result is {grid.ndim}D; give an image of "
            "the registered space, with any frames on its fourth axis"
        )
    if own.kind == "medical":
        return own
    if own.shape == grid.shape:
        return grid
    ratio = np.divide(grid.shape, own.shape)
    if ratio.max() > ratio.min() * (1 + 1 / min(*own.shape, *grid.shape)):
        raise InputError(
            f"{image.name} has the shape {own.shape} and no position of its own, but the "
            f"registered image has {grid.shape}; give that shape, or one in proportion"
        )
    warn(
        image.comm,
        f"{image.name} has no position of its own; it is taken to span the registered image",
    )
    to_grid = np.diag([*ratio, 1.0])
    to_grid[:-1, -1] = (ratio - 1) / 2
    return Geometry(own.shape, grid.matrix @ to_grid, grid.kind)


def label_map(name: str, raw: Field) -> Field:
    """One value per voxel, which colours can give only if they are all grey."""
    if not raw.components:
        return raw
    colours = raw.values[: 1 if len(raw.values) == 2 else 3]
    if anywhere(raw.layout.comm, (colours != colours[0]).any()):
        raise InputError(
            f"{name} has colours, not label numbers; save it as grey or with a palette"
        )
    return Field(raw.layout, colours[0])


def warn(comm: Comm, message: str) -> None:
    """Warn from rank 0."""
    if comm.rank == 0:
        warnings.warn(message, PararegWarning, stacklevel=2)


def _interpolation(name: Any, *, labels: bool) -> Interpolation:
    if name not in (None, *get_args(Interpolation)):
        raise InputError(f"--interpolation must be linear, cubic or nearest, not {name!r}")
    if labels and name not in (None, "nearest"):
        raise InputError(f"--interpolation {name} would blend labels into new values; leave it out")
    return name or ("nearest" if labels else "linear")


def _able_to_hold(name: str, frame: Field, fill: float, *, widen: bool) -> Field:
    dtype = frame.values.dtype
    if dtype.kind == "f" or (
        isfinite(fill) and fill % 1 == 0 and np.iinfo(dtype).min <= fill <= np.iinfo(dtype).max
    ):
        return frame
    if not widen:
        raise InputError(f"--fill {fill:g} is no value of the {dtype} labels in {name}; give one")
    return Field(frame.layout, frame.values.astype(np.result_type(dtype, np.float32)))


def _to_world(geometry: Geometry, *, ras: bool) -> Array:
    """From users' coordinates, which for a picture are its column and row, to LPS millimetres."""
    if geometry.kind == "picture":
        return np.diag([*geometry.spacing[::-1], 1.0])
    sign = -1.0 if ras and geometry.kind == "medical" else 1.0
    return np.diag([sign, sign, 1.0, 1.0][: geometry.ndim + 1])
