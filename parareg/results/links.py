"""Results and other tools' transforms, as links of a chain. Everything here is collective."""

import hashlib
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.linalg import inv

from parareg.analysis.composition import Link, backwards
from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import checksum
from parareg.io.placed import Placed
from parareg.io.transforms import Context, Inverted, read_transform
from parareg.io.transforms.objects import read_object
from parareg.results.contents import RESULT
from parareg.results.pixels import to_exported
from parareg.results.result import Result, load
from parareg.settings.rules import Held
from parareg.spectral.ranks import Array, Comm, on_root


@dataclass(frozen=True)
class Step:
    """A map from fixed to moving points, with the grids of its two sides if it knows them."""

    name: str
    links: list[Link]
    fingerprint: str
    fixed: Geometry | None = None
    moving: Geometry | None = None
    is_linear: bool = False
    images: tuple[str | None, ...] = (None, None)  # the digests of a run's fixed and moving one

    @classmethod
    def of_result(cls, name: str, result: Result) -> "Step":
        """Its fields are read when they are needed."""
        link = Link.known(result.linear, result.mapping, lambda: result.mapping(inverse=True))
        link = Link.of(result.linear) if result.holds_only_a_matrix else link
        keys = ("fingerprints", "objective_rel", "jacobian")
        mark = _digest([result.summary[key] for key in keys])
        images = tuple(map(result.summary["fingerprints"].get, ("fixed image", "moving image")))
        return cls(name, [link], mark, result.fixed, result.moving, images=images)

    @classmethod
    def of_file(cls, name: str, ndim: int | None, comm: Comm, context: Context) -> "Step":
        """A transform or a displacement field. A field lies on the fixed grid if it comes first."""
        parts = read_transform(name, ndim, comm, context)
        links = list(map(link_of, parts))
        fixed = parts[0].geometry if isinstance(parts[0], Placed) else None
        linear = all(isinstance(part, np.ndarray) for part in parts)
        return cls(name, links, _digest(list(map(_content, parts))), fixed, is_linear=linear)

    @classmethod
    def between(
        cls,
        given: str | Held,
        comm: Comm,
        fixed: Geometry,
        moving: Geometry,
        convention: str | None,
    ) -> "Step":
        """A result, a file or an object, as the map of a pair of images."""
        name = given if isinstance(given, str) else "the initial transform"
        if isinstance(given, Held) and isinstance(given.value, Result):
            step = cls.of_result(name, given.value.held_by(comm))
        elif isinstance(given, Held):
            part = read_object(name, given.value, fixed.as_exported, convention, comm)
            mark = _digest([_content(part)])
            step = cls(name, [link_of(part)], mark, is_linear=isinstance(part, np.ndarray))
        elif is_result(name, comm):
            step = cls.of_result(name, load(name, comm=comm))
        else:
            step = cls.of_file(name, fixed.ndim, comm, Context(convention, fixed, moving))
        if step.ndim != fixed.ndim:
            raise InputError(
                f"{name} holds a {step.ndim}D result, but the images are {fixed.ndim}D"
            )
        return replace(step, links=linked([step], fixed, moving), fixed=fixed, moving=moving)

    @property
    def ndim(self) -> int:
        """2 or 3."""
        return len(self.links[0].linear) - 1

    def inverted(self) -> "Step":
        """The step that undoes this one."""
        links, mark = backwards(self.links), f"inverse of {self.fingerprint}"
        return Step(
            self.name, links, mark, self.moving, self.fixed, self.is_linear, self.images[::-1]
        )


def link_of(part: Array | Placed | Inverted) -> Link:
    """The link of one part of a transform's file."""
    return backwards([Link.of(part.forward)])[0] if isinstance(part, Inverted) else Link.of(part)


def linked(chain: list[Step], fixed: Geometry, moving: Geometry) -> list[Link]:
    """All links from one grid's world to the other's, with any changes of unit between steps."""
    lefts = [fixed, *(step.moving for step in chain)]
    rights = [*(step.fixed for step in chain), moving]
    links, same = list[Link](), np.eye(fixed.ndim + 1)
    for left, right, after in zip(
        lefts, rights, [*(step.links for step in chain), []], strict=True
    ):
        if (left or right) and not np.allclose(matrix := bridge(left, right), same, 0, 1e-9):
            links.append(Link.of(matrix))
        links += after
    return links


def bridge(left: Geometry | None, right: Geometry | None) -> Array:
    """From one world of a space to another. None is that of users' files, which counts pixels."""
    if left is None or right is None:
        known = left or right
        assert known
        return to_exported(known) if left else inv(to_exported(known))
    one, other = left.finest, right.finest
    if (one.shape, one.kind) == (other.shape, other.kind) and not one.is_placed:
        return other.matrix @ inv(one.matrix)  # two runs may give it different voxel sizes
    return inv(to_exported(right)) @ to_exported(left)


def is_result(name: str | os.PathLike[str], comm: Comm) -> bool:
    """Whether a path names a result's folder, or the file in it."""
    return on_root(comm, lambda: Path(name).is_dir() or Path(name).name == RESULT)


def _content(part: Array | Placed | Inverted) -> object:
    if isinstance(part, Inverted):
        return "inverse", _content(part.forward)
    if isinstance(part, Placed):
        return part.geometry.matrix.tolist(), checksum(part.field)
    return part.tolist()


def _digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]
