"""What an OME-Zarr group says of its image: the axes, and where each level lies."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parareg.errors import InputError
from parareg.io.source import sized
from parareg.io.units import length_unit
from parareg.spectral.field import Shape
from parareg.spectral.ranks import Array

_VERSIONS = re.compile(r"(0\.[1-6](?!\d).*)?")  # Some writers state none.
_LETTERS = {"time": "t", "channel": "c"}
_VECTOR_KINDS = {"displacement", "coordinate"}
_NO_UNITS = ("", "pixel", "pixels", "px")


class Axis(NamedTuple):
    """`letter` is t, c, z, y or x."""

    letter: str
    unit: str


class Described(NamedTuple):
    """`placements` has each level's scale and offset along the axes."""

    version: str
    axes: list[Axis]
    placements: list[tuple[Array, Array]]
    channels: list[str]
    warnings: list[str]


def level_paths(group: Any) -> list[str]:
    """The arrays of a group's image, from the finest; none if the group is no image."""
    (first, *_) = _metadata(group).get("multiscales") or [{"datasets": []}]
    return [str(each["path"]) for each in first["datasets"]]


def described(name: str, group: Any, shapes: list[Shape]) -> Described:
    """The metadata of an image whose levels have these shapes."""
    metadata, warnings = _metadata(group), []
    image = metadata["multiscales"][0]
    version = str(metadata.get("version") or image.get("version") or "")
    if not _VERSIONS.fullmatch(version):
        raise InputError(
            f"{name} is OME-Zarr {version[:20]!r}, but only versions up to 0.6 are read; "
            "save it in one of those"
        )
    stated, outer = image.get("axes"), image.get("coordinateTransformations", [])
    if "coordinateSystems" in image:
        # From 0.6, the levels lead to the image's own system, and the outer steps to other ones.
        stated = _own_axes(name, image)
        if any(step["type"] != "identity" for step in outer):
            warnings.append(
                f"{name} is read in its own coordinate system, without the transformations that "
                "lead to its other ones"
            )
        outer = []
    # Versions 0.1 and 0.2 name no axes, and always have five.
    axes = _axes(name, stated or {2: "yx", 5: "tczyx"}.get(len(shapes[0]), ""), shapes[0])
    placements = []
    for shape, level in zip(shapes, image["datasets"], strict=True):
        steps = level.get("coordinateTransformations")
        steps = steps or [{"type": "scale", "scale": np.divide(shapes[0], shape)}]  # before 0.4
        placements.append(_composed(name, [*steps, *outer], len(axes)))
    labels = [each.get("label") or "" for each in metadata.get("omero", {}).get("channels", ())]
    return Described(version, axes, placements, list(map(str, labels)), warnings)


def _metadata(group: Any) -> dict[str, Any]:
    """From version 0.5 it lies under one key."""
    attributes = dict(group.attrs)
    return dict(attributes.get("ome") or attributes)


def _own_axes(name: str, image: dict[str, Any]) -> Any:
    systems = {each["name"]: each["axes"] for each in image["coordinateSystems"]}
    ends = [level["coordinateTransformations"][-1].get("output") for level in image["datasets"]]
    names = {end.get("name") if isinstance(end, dict) else end for end in ends}
    if len(names) > 1 or not names <= systems.keys():
        raise InputError(
            f"the levels of {name} do not lead to one of its coordinate systems; "
            "correct its metadata"
        )
    return systems[names.pop()]


def _axes(name: str, stated: Sequence[Any], shape: Shape) -> list[Axis]:
    """Axes of space that are named x, y and z may come in any order; others count back from x."""
    axes = [{"name": each} if isinstance(each, str) else each for each in stated]
    names = [str(each["name"]).lower() for each in axes]
    kinds = [
        each.get("type")
        or {"t": "time", "x": "space", "y": "space", "z": "space"}.get(own, "channel")
        for each, own in zip(axes, names, strict=True)
    ]
    if _VECTOR_KINDS & set(kinds):
        raise InputError(f"{name} holds the vectors of a transformation; give an image")
    spatial = [own for own, kind in zip(names, kinds, strict=True) if kind == "space"]
    space = iter(spatial if set(spatial) == set("xyz"[: len(spatial)]) else "zyx"[-len(spatial) :])
    letters = [next(space, "?") if kind == "space" else _LETTERS.get(kind, "c") for kind in kinds]
    if len(set(letters)) != len(shape) or len(letters) != len(shape) or len(spatial) not in (2, 3):
        raise InputError(
            f"{name} has the axes {', '.join(names) or '(none)'} for an array of {sized(shape)}; "
            "it needs two or three of space, and may have one each of time and channels"
        )
    found = [Axis(a, str(each.get("unit") or "")) for a, each in zip(letters, axes, strict=True)]
    for letter, unit in found:
        if letter in "zyx" and unit.lower() not in _NO_UNITS and not length_unit(unit):
            raise InputError(f"{name} measures {letter} in {unit[:40]!r}; give it a metric unit")
    return found


def _composed(name: str, steps: list[dict[str, Any]], ndim: int) -> tuple[Array, Array]:
    scale, offset = np.ones(ndim), np.zeros(ndim)
    for step in steps:
        kind = step["type"]
        if kind == "sequence":
            factor, shift = _composed(name, step["transformations"], ndim)
        elif kind == "identity" or (kind in ("scale", "translation") and kind in step):
            factor = np.array(step.get("scale", [1] * ndim), float).reshape(ndim)
            shift = np.array(step.get("translation", [0] * ndim), float).reshape(ndim)
        else:
            raise InputError(
                f"{name} is placed by a transformation of the type {kind!r} that is not read; "
                "save it with a scale and a translation given as numbers"
            )
        scale, offset = scale * factor, offset * factor + shift
    return scale, offset
