"""Results and other tools' transforms, as links of a chain. Everything here is collective."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from parareg.analysis.composition import Link, backwards
from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import checksum
from parareg.io.placed import Placed
from parareg.io.transforms import Context, read_transform
from parareg.results.folder import RESULT
from parareg.results.result import Result, load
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

    @classmethod
    def of_result(cls, name: str, result: Result) -> "Step":
        """Its fields are read when they are needed."""
        link = Link.known(result.linear, result.mapping, lambda: result.mapping(inverse=True))
        keys = ("fingerprints", "objective_rel", "jacobian")
        mark = _digest([result.summary[key] for key in keys])
        return cls(name, [link], mark, result.fixed, result.moving)

    @classmethod
    def of_file(cls, name: str, ndim: int | None, comm: Comm, context: Context) -> "Step":
        """A transform or a displacement field. A field lies on the fixed grid if it comes first."""
        parts = read_transform(name, ndim, comm, context)
        links = [Link.of(part) for part in parts]
        fixed = parts[0].geometry if isinstance(parts[0], Placed) else None
        linear = not any(isinstance(part, Placed) for part in parts)
        return cls(name, links, _digest(list(map(_content, parts))), fixed, is_linear=linear)

    @classmethod
    def between(
        cls, name: str, comm: Comm, fixed: Geometry, moving: Geometry, convention: str | None
    ) -> "Step":
        """A result or a file, as the map of a pair of images."""
        if not is_result(name, comm):
            return cls.of_file(name, fixed.ndim, comm, Context(convention, fixed, moving))
        step = cls.of_result(name, load(name, comm=comm))
        if step.ndim != fixed.ndim:
            raise InputError(
                f"{name} holds a {step.ndim}D result, but the images are {fixed.ndim}D"
            )
        return step

    @property
    def ndim(self) -> int:
        """2 or 3."""
        return len(self.links[0].linear) - 1

    def inverted(self) -> "Step":
        """The step that undoes this one."""
        links, mark = backwards(self.links), f"inverse of {self.fingerprint}"
        return Step(self.name, links, mark, self.moving, self.fixed, self.is_linear)


def is_result(name: str | os.PathLike[str], comm: Comm) -> bool:
    """Whether a path names a result's folder, or the file in it."""
    return on_root(comm, lambda: Path(name).is_dir() or Path(name).name == RESULT)


def _content(part: Array | Placed) -> object:
    if isinstance(part, Placed):
        return part.geometry.matrix.tolist(), checksum(part.field)
    return part.tolist()


def _digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]
