"""How one image of vectors or tensors is read, turned and written. Everything is collective."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parareg.errors import InputError
from parareg.io.component_axes import frame_of, from_lps
from parareg.io.geometry import Geometry, nearest_orthogonal
from parareg.io.images import Image
from parareg.io.images.formats import output_format
from parareg.io.images.objects import library_of, like, with_intent
from parareg.io.images.parts import as_samples
from parareg.io.oriented import CONVENTIONS, Kind, Order, Oriented, component_names, stored_count
from parareg.io.source import Legend, Wanted
from parareg.results import resemblance
from parareg.results.meaning import Meaning
from parareg.results.resampling import Treatment
from parareg.results.turning import Directions, Tensors, Vectors
from parareg.spectral.field import Field
from parareg.spectral.ranks import Array

_AXES = {
    "lps": "along LPS",
    "ras": "along RAS",
    "voxel": "along the voxel axes",
    "fsl": "along the voxel axes in radiological order",
}
_PROGRAMS = {"itk": "ITK's convention", "fsl": "FSL's convention", "mrtrix": "MRtrix's convention"}
# Another order is the true one if it makes this much more of all tensors positive definite.
_CLEARLY_MORE = 0.2


@dataclass(frozen=True)
class OrientedWarp:
    """All that is known of such an image from its header and from the user."""

    given: Image
    meaning: Meaning
    stated: Oriented
    kind: Kind
    convention: str | None  # None if the header has a frame of its own
    order: Order | None  # None for vectors
    size: int
    grids: tuple[Geometry, Geometry]  # the input's and the output's
    output: str | os.PathLike[str] | None

    @classmethod
    def of(
        cls,
        image: Image,
        meaning: Meaning,
        grids: tuple[Geometry, Geometry],
        output: str | os.PathLike[str] | None,
    ) -> "OrientedWarp | None":
        """None for an image of scalars. One whose convention is in doubt is refused."""
        stated = image.source.legend.oriented or Oriented()
        if (kind := meaning.kind_of(image.name, stated.kind)) is None:
            return None
        convention = meaning.convention or stated.convention
        usual = CONVENTIONS[convention or "lps"]
        # A header that says "tensors" fixes their order, whoever filled the file.
        is_fixed = stated.kind or not usual.is_diffusion
        order = None if kind == "vectors" else (is_fixed and stated.order) or usual.order
        size = _size(image, kind, order)
        if convention is None and stated.frame is None:
            raise InputError(
                f"{image.name} does not say which axes its {kind} are given along; add "
                f"--convention with one of {', '.join(CONVENTIONS)}"
            )
        if usual.is_diffusion and any(grid.kind != "medical" for grid in grids):
            raise InputError(
                f"--convention {convention} is for medical images; for these give voxel"
            )
        return cls(image, meaning, stated, kind, convention, order, size, grids, output)

    @property
    def image(self) -> Image:
        """The input, with all of a voxel's values read together."""
        return replace(self.given, source=as_samples(self.given.source))

    @property
    def legend(self) -> Legend:
        """That of the output. FSL and MRtrix read a plain series, which says nothing of itself."""
        names = component_names(self._written, self.size)
        if self._is_plain and not (self.output and output_format(self.output).name == "NRRD"):
            return Legend(channels=names)
        to_lps = from_lps(self.grids[1]).T @ _in_3d(self._frame(1))
        frame = tuple(map(tuple, (to_lps.T[: self.size, : self.size] + 0.0).tolist()))
        described = Oriented(self.kind, self.convention or "lps", self._written, frame)
        return Legend(channels=names, oriented=described)

    def treatment(self, values: Field) -> tuple[Treatment, str, list[str]]:
        """From all or some of the values: their treatment, a line that says it, and any doubts."""
        name, doubts = self.given.name, []
        turn = self._frame(0), self._frame(1), self.meaning.reorient == "ppd"
        if values.values.dtype.kind == "c":
            raise InputError(f"{name} holds complex values, which are no {self.kind}")
        if values.values.dtype.kind in "ub":  # ITK's header calls colours vectors too.
            raise InputError(
                f"{name} holds unsigned integers, as colours do and {self.kind} do not; "
                "save it as floating point, or save each of its components"
            )
        if self.order and self._written:
            tensors = Tensors(*turn, self.order, self._written)
            return tensors, self._line("tensors"), self._doubts_of_tensors(values, self.order)
        is_diffusion = CONVENTIONS[self.convention or "lps"].is_diffusion
        if self.meaning.directions or is_diffusion or resemblance.have_unit_length(values):
            return Directions(*turn), self._line("directions with no sign"), []
        if resemblance.flip_between_neighbours(values):
            doubts.append(
                f"many vectors of {name} are the opposite of their neighbours, and cancel when "
                "they are blended; if their sign means nothing, add --directions"
            )
        return Vectors(*turn), self._line("vectors"), doubts

    def like(self, given: Any, values: Array, wanted: Wanted) -> Any:
        """The whole output as the kind of object that was given."""
        target, is_nibabel = self.grids[1], library_of(given) == "nibabel"
        as_frames = is_nibabel or self.given.source.frames > 1
        made = like(given, list(values) if as_frames else [values], target, wanted, None)
        return with_intent(made, target, self.legend) if is_nibabel and self.stated.kind else made

    @property
    def _is_plain(self) -> bool:
        return CONVENTIONS[self.convention or "lps"].is_diffusion and not self.stated.kind

    @property
    def _written(self) -> Order | None:
        """A format that can say "tensors" has an order for them, and others keep the input's."""
        if self.order is None:
            return None
        found = output_format(self.output) if self.output else None
        if found and found.tensor_order and not (self._is_plain and found.name == "NIfTI"):
            return found.tensor_order
        return self.order if self.order in resemblance.TENSOR_ORDERS else "upper"

    def _frame(self, side: int) -> Array:
        """A header's own frame is left behind, and the output then lies along LPS."""
        grid = self.grids[side]
        if side == 0 and self.convention is None:
            stated = from_lps(grid) @ _in_3d(np.array(self.stated.frame).T)
            return nearest_orthogonal(stated[: self.size, : self.size])
        return frame_of(CONVENTIONS[self.convention or "lps"].axes(self.kind), grid, self.size)

    def _line(self, what: str) -> str:
        parts = ", ".join(
            component_names(self.order if self.order != "full" else "upper", self.size)
        )
        if self.convention is None:
            return (
                f"Read {what} ({parts}) in the file's measurement frame, and wrote them along LPS"
            )
        axes = _AXES[CONVENTIONS[self.convention].axes(self.kind)]
        program = f", by {_PROGRAMS[self.convention]}" if self.convention in _PROGRAMS else ""
        return f"Read {what} ({parts}) {axes}{program}"

    def _doubts_of_tensors(self, values: Field, order: Order) -> list[str]:
        name, doubts = self.given.name, []
        share = resemblance.definite_share(values, order, self.size)
        for other in resemblance.TENSOR_ORDERS if order in resemblance.TENSOR_ORDERS else ():
            if share + _CLEARLY_MORE < 1 and (
                (rival := resemblance.definite_share(values, other, self.size))
                > share + _CLEARLY_MORE
            ):
                ours, theirs = (", ".join(component_names(o, self.size)) for o in (order, other))
                remedy = "correct its header" if self.stated.kind else "check --convention"
                raise InputError(
                    f"only {share:.0%} of the tensors in {name} are positive definite in the order "
                    f"{ours}, but {rival:.0%} are as {theirs}; {remedy}"
                )
        if share < 1 and self.meaning.interpolation != "nearest":
            doubts.append(
                f"{100 * (1 - share):.2g}% of the tensors in {name} are not positive definite, so "
                "their least eigenvalues are raised; --interpolation nearest keeps them"
            )
        # The intent tells the order alone, and programs differ on the axes.
        is_assumed = self.convention == "itk" and not self.meaning.convention
        along_lps = (np.allclose(np.abs(np.trace(self._frame(side))), self.size) for side in (0, 1))
        if is_assumed and not all(along_lps):
            doubts.append(
                f"the tensors of {name} are taken along its voxel axes, as ANTs takes them; "
                "confirm that with --convention itk, or give fsl, lps or ras"
            )
        return doubts


def _in_3d(frame: Array) -> Array:
    """A 2x2 or 3x3 matrix as a 3x3 one."""
    return frame if len(frame) == 3 else np.block([[frame, np.zeros((2, 1))], [np.eye(3)[2:]]])


def _size(image: Image, kind: Kind, order: Order | None) -> int:
    """The length of the vectors, or the side of the matrices. A slice may have those of 3D."""
    source = image.source
    if source.frames > 1 and source.legend.names:
        raise InputError(f"{image.name} is a time series of {kind}; save each of its frames")
    count = source.frames * (len(source.legend.names) or 1)
    sizes = {stored_count(order, size): size for size in range(image.geometry.ndim, 4)}
    if count not in sizes:
        raise InputError(
            f"{image.name} has {count} value{'s' * (count > 1)} in each voxel, but {kind} in "
            f"{image.geometry.ndim}D have {' or '.join(map(str, sizes))}; give one set of {kind}"
        )
    return sizes[count]
