"""Users' images and labels, warped through a result. Everything here is collective."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import repeat
from math import isfinite, prod
from typing import Any

import numpy as np

from parareg.analysis.label_sampler import Resampling
from parareg.analysis.mapping import Mapping
from parareg.errors import InputError, PararegWarning
from parareg.io.export import (
    check_output,
    holds_samples,
    is_rounded,
    takes_pieces,
    write_pieces,
    write_series,
)
from parareg.io.geometry import Geometry
from parareg.io.images import Image, ImageLike, open_image
from parareg.io.images.objects import keeps_channels, like
from parareg.io.images.parts import is_averaged
from parareg.io.images.placing import over
from parareg.io.source import Wanted
from parareg.prepare.scan import background_of
from parareg.results.meaning import Meaning
from parareg.results.oriented import OrientedWarp
from parareg.results.pair_map import PairMap
from parareg.results.pieces import PiecewiseWarp, rounded
from parareg.results.resampling import Conserved, Treatment, resample
from parareg.results.resemblance import count_of_labels, middle_of, oriented_look
from parareg.settings import limits
from parareg.solve.blocks.maps import LazyMapping
from parareg.spectral.field import Box, Field, Layout
from parareg.spectral.ranks import Array, Comm, anywhere


def warp_image(
    pair_map: PairMap,
    given: ImageLike,
    meaning: Meaning,
    *,
    inverse: bool,
    reference: ImageLike | None,
    output: str | os.PathLike[str] | None,
    channel_axis: int | None = None,
    callback: Callable[[str], object] | None = None,
) -> Array | Any:
    """The warped image, whole and of the given kind; or None after writing it to `output`."""
    comm, kind, labels, fill = pair_map.comm, meaning.interpolation, meaning.labels, meaning.fill
    wanted = Wanted(channel_axis=channel_axis, ndim=pair_map.fixed.ndim)
    image = open_image(
        given, comm, series=True, labels=labels, channel_axis=channel_axis, ndim=wanted.ndim,
        oriented=True,
    )  # fmt: skip
    for message in image.source.warnings:
        warn(comm, message)
    source, target = _grids(pair_map, image, reference, inverse=inverse)
    legend = replace(image.source.legend, labels=labels)
    if oriented := OrientedWarp.of(image, meaning, (source, target), output):
        image, legend = oriented.image, oriented.legend
    if pair_map.per_frame:
        if oriented:
            raise InputError(f"{image.name} has no frames; give one frame's numbered folder")
        image = _with_frames(image, pair_map.per_frame.frames, inverse=inverse)
    count, seconds = image.source.frames, image.source.frame_seconds
    if not (keeps_channels(given) if output is None else holds_samples(output, legend)):
        # Colours have a grey, but no stain may be lost.
        stains = legend.samples if is_averaged(legend.samples) else ()
        legend = replace(legend, channels=legend.channels or stains, samples=())
    if output is not None:
        check_output(
            output, target, comm, frames=count, labels=labels, channels=len(legend.channels)
        )
    # Pictures are viewed in their own type, and other images are measured.
    is_picture = target.ndim == 2 or image.geometry.x_is_last
    keeps_type = bool(legend.samples or (output and is_rounded(output, picture=is_picture)))
    is_plain = not oriented and len(legend.names) == len(image.source.legend.names)
    in_pieces = output is not None and _goes_in_pieces(
        pair_map, image, target, output, is_plain=is_plain
    )
    treatment: Treatment | None = Conserved() if meaning.conserve else None
    if oriented:
        values = middle_of(image, 1) if in_pieces else next(image.frames(colour=True, phase=True))
        treatment, line, doubts = oriented.treatment(values)
        del values
        for doubt in doubts:
            warn(comm, doubt)
        if callback:
            callback(line)
    elif not (labels or pair_map.per_frame):
        _warn_of_components(image)
    outside = 0 if (labels or treatment) and fill is None else fill
    is_exact = kind in ("nearest", "smooth")

    def result_type(stored: np.dtype[Any]) -> np.dtype[Any]:
        keeps = (keeps_type or is_exact) and not treatment
        return _result_type(image.name, stored, outside, keeps, labels)

    def warped() -> Iterator[Field]:
        frames = image.frames(colour=bool(legend.names) or labels, phase=not labels)
        mappings = pair_map.mappings(target, inverse=inverse)
        for index, frame in enumerate(frames):
            if frame.components and not legend.names:
                frame = label_map(image.name, frame)
            dtype = result_type(frame.values.dtype)
            if is_exact:
                frame = Field(frame.layout, frame.values.astype(dtype, copy=False))
            elif index == 0:
                _warn_of_labels(image, frame, meaning)
            moved = warp_field(next(mappings), frame, source, target, kind, outside, treatment)
            yield as_picture(moved, dtype)

    if output is None:
        whole = [frame.gather() for frame in warped()]
        if oriented:
            return oriented.like(given, whole[0], wanted)
        return like(given, whole, target, wanted, seconds)
    if in_pieces:
        if not is_exact:
            _warn_of_labels(image, middle_of(image, 1), meaning)
        how = image.on(source), target, kind, outside, treatment
        mappings: Iterator[Mapping | LazyMapping] = (
            repeat(pair_map.lazy_mapping(inverse=inverse))
            if pair_map.lazy
            else pair_map.mappings(target, inverse=inverse)
        )
        piecewise = PiecewiseWarp(next(mappings), *how)
        dtype = result_type(piecewise.stored_type())
        frames = (
            (PiecewiseWarp(next(mappings), *how) if k else piecewise).pieces(k, dtype)
            for k in range(count)
        )
        write_pieces(output, comm, frames, count, target, dtype, legend, seconds)
    else:
        write_series(output, warped(), count, target, seconds, legend)
    return None


def _goes_in_pieces(
    pair_map: PairMap,
    image: Image,
    target: Geometry,
    output: str | os.PathLike[str],
    *,
    is_plain: bool,
) -> bool:
    """Slabs are slower than boxes, so they serve only a map that is itself too large to hold."""
    source = image.source
    if pair_map.lazy and is_plain and (source.in_pieces or source.slab_axis is not None):
        return takes_pieces(output, slabs=True)
    is_large = max(prod(image.geometry.shape), prod(target.shape)) > limits.MOST_VOXELS_AT_ONCE
    return takes_pieces(output) and source.in_pieces and is_large


def _warn_of_labels(image: Image, frame: Field, meaning: Meaning) -> None:
    """Blending makes numbers that name nothing. Only a mask's fractions may be what is wanted."""
    if image.source.legend.samples:
        return
    count = count_of_labels(Field(frame.layout, frame.values[0]) if frame.components else frame)
    if count > 1 or (count == 1 and not meaning.means_to_blend):
        warn(
            image.comm,
            f"{image.name} looks like {f'{count} labels' if count > 1 else 'a mask'}, and is "
            "blended into new values; to keep its own, add --labels",
        )


def _warn_of_components(image: Image) -> None:
    """The vectors and tensors of FSL and MRtrix cannot be told from a series by their header."""
    legend, grid = image.source.legend, image.geometry
    volumes = image.source.frames * (len(legend.channels) or 1)
    may_be = grid.kind == "medical" and volumes * (len(legend.samples) or 1) in (grid.ndim, 3, 6)
    if may_be and (flag := oriented_look(middle_of(image, volumes))):
        warn(
            image.comm,
            f"{image.name} looks like {flag[2:]}, but its values are not turned with the anatomy; "
            f"for that, add {flag} and --convention",
        )


def _with_frames(image: Image, count: int, *, inverse: bool) -> Image:
    """An image with a frame for each of a series' maps. A single one goes back to every frame."""
    source = image.source
    if source.frames == count:
        return image
    if source.frames > 1 or not inverse:
        raise InputError(
            f"the series has {count} frames but {image.name} has {source.frames}; give as many "
            "on its time axis, or for one frame give that frame's numbered folder"
        )
    channels = len(source.legend.channels) or 1

    def blocks(box: Box, volumes: Sequence[int]) -> Iterator[Array]:
        for volume in volumes:
            yield from source.blocks(box, [volume % channels])

    return replace(image, source=replace(source, blocks=blocks, frames=count))


def _grids(
    pair_map: PairMap, image: Image, reference: ImageLike | None, *, inverse: bool
) -> tuple[Geometry, Geometry]:
    """Where the image lies, and the grid that it is warped onto."""
    comm, home, target = pair_map.comm, pair_map.moving, pair_map.fixed
    home, target = (target, home) if inverse else (home, target)
    source = placement(image, home)
    if source.same_grid(target.finest) and not source.same_grid(home.finest):
        side, advice = ("moving", "leave out") if inverse else ("fixed", "add")
        warn(
            comm, f"{image.name} lies on the {side} grid; if it is of that side, {advice} --inverse"
        )
    if reference is not None:
        opened = open_image(
            reference, comm, series=True, role="reference", ndim=target.ndim, oriented=True
        )
        return source, placement(opened, target)
    # Only an image of the level that was registered stays at that level.
    return source, target if home.full and source.same_grid(home) else target.finest


def warped_image(moving: Image, mapping: Mapping) -> Field:
    """The moving image in its own units on the fixed grid; a picture keeps its type too."""
    raw = moving.read()
    warped = warp_field(mapping, raw, moving.geometry)
    return as_picture(warped, raw.values.dtype) if mapping.geometry.x_is_last else warped


def warp_field(
    mapping: Mapping,
    image: Field,
    source: Geometry,
    target: Geometry | None = None,
    kind: Resampling = "linear",
    fill: float | None = None,
    treatment: Treatment | None = None,
) -> Field:
    """An image under a map, with its background outside."""
    if image.components and not treatment:
        colours = (Field(image.layout, colour) for colour in image.values)
        moved = [warp_field(mapping, colour, source, target, kind, fill) for colour in colours]
        return Field(moved[0].layout, np.stack([colour.values for colour in moved]))
    grid = target or mapping.geometry
    own_grid = grid.same_grid(mapping.geometry)
    layout = (
        mapping.displacement.layout if own_grid else Layout.balanced(image.layout.comm, grid.shape)
    )

    def at_points(part: Field, how: Resampling, outside: float) -> Array:
        return mapping.pull(part, source, grid, how, outside).values

    if treatment:
        given = Field(image.layout, image.values if image.components else image.values[None])
        treated = Field(layout, treatment.sampled(at_points, given, kind, fill or 0))
        treatment.finish(treated, mapping, grid.matrix)
        return treated if image.components else Field(layout, treated.values[0])
    return Field(
        layout, resample(at_points, image, kind, _background(image) if fill is None else fill)
    )


def _background(image: Field) -> complex:
    if image.values.dtype.kind != "c":
        return background_of(image)
    parts = (Field(image.layout, part) for part in (image.values.real, image.values.imag))
    return complex(*map(background_of, parts))


def as_picture(moved: Field, dtype: np.dtype[Any]) -> Field:
    """Interpolated values back in a picture's own integer type."""
    return Field(moved.layout, rounded(moved.values, dtype))


def placement(image: Image, grid: Geometry) -> Geometry:
    """Where an image lies: as its header says, or else over the registered image's `grid`."""
    own = image.geometry
    if own.ndim != grid.ndim:
        raise InputError(
            f"{image.name} is {own.ndim}D, but the result is {grid.ndim}D; give an image of "
            "the registered space, with any frames on its fourth axis"
        )
    placed, doubt = over(image.name, own, grid)
    if doubt:
        warn(image.comm, doubt)
    return placed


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


def _result_type(
    name: str, stored: np.dtype[Any], fill: float | None, keeps: bool, labels: bool
) -> np.dtype[Any]:
    """The stored type, if it is to be kept and can hold the fill; else floating point."""
    holds = fill is None or stored.kind in "fc"
    if fill is not None and not holds:
        holds = (
            isfinite(fill)
            and fill % 1 == 0
            and np.iinfo(stored).min <= fill <= np.iinfo(stored).max
        )
    if labels and not holds:
        raise InputError(f"--fill {fill:g} is no value of the {stored} labels in {name}; give one")
    return stored if keeps and holds else np.result_type(stored, np.float32)
