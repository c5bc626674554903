"""The result of a registration, in memory or in a folder."""

import json
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from parareg.analysis.jacobian import log_jacobian, regularity
from parareg.analysis.mapping import Mapping
from parareg.errors import InputError
from parareg.io.atomic import write_bytes
from parareg.io.geometry import Geometry
from parareg.io.hdf5 import StoredFile
from parareg.io.images import Image, ImageLike, open_image
from parareg.io.lazy import Lazy
from parareg.io.placed import Placed
from parareg.prepare.pair import Pair, as_registered
from parareg.results import contents as names
from parareg.results.exports import as_image, write_exports
from parareg.results.fields import FIELDS, STAGES, WEIGHT, StoredFields
from parareg.results.folder import Folder, claimed, guard_output, locate_result
from parareg.results.guard import summary_inputs
from parareg.results.lean import OF_THE_STAGES, from_matrix, from_stages, inverse_of, lean_fields
from parareg.results.meaning import Meaning
from parareg.results.notebook import as_html, one_line
from parareg.results.pair_map import HoldsMap, PairMap
from parareg.results.pixels import as_exported
from parareg.results.reporting import check_report_path, draw_report, reopened
from parareg.results.series_folder import corrected_frame
from parareg.results.store import require_format, write_store
from parareg.results.warping import warn, warp_image, warped_image
from parareg.settings.rules import LOG_JACOBIANS, checked_flag
from parareg.spectral.clock import Clock
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import SELF, Array, Comm, checked_comm, on_root

# result.h5 holds the summary too, but these keys of summary.json may change after it is written.
_AMENDED = ("seconds", "sent", "peak_memory_mb", "files", "options", "doubts")


class Result:
    """A map between two images. Every method and array property is collective.

    The array properties are whole on every rank, which suits small data; `placed` gives a
    rank's own block.

    Attributes:
        comm: The communicator.
        fixed: The fixed image's grid.
        moving: The moving image's grid.
        linear: The linear stage, a homogeneous matrix from fixed to moving LPS millimetres.
        summary: What summary.json holds.
        history: One dictionary per iteration.
        pair: The input images, unless the result was loaded from a folder.
        given: The fixed and the moving image if they were passed as objects.
        reused: Whether `resume` found the run finished, so that nothing was solved.
    """

    def __init__(
        self,
        comm: Comm,
        fixed: Geometry,
        moving: Geometry,
        linear: Array,
        summary: dict[str, Any],
        history: list[dict[str, Any]],
        fields: dict[str, Placed] | dict[str, Lazy] | StoredFields,
        pair: Pair | None = None,
    ) -> None:
        self.comm, self.fixed, self.moving, self.linear = comm, fixed, moving, linear
        self.pair, self.reused = pair, False
        self.given: dict[str, Any] = {}
        self.summary: dict[str, Any] = json.loads(json.dumps(summary))
        self.history: list[dict[str, Any]] = json.loads(json.dumps(history))
        self._fields = fields

    def __repr__(self) -> str:
        return f"<{one_line(self.summary, self.fixed.shape)}>"

    def _repr_html_(self) -> str:
        """A notebook asks one rank alone, so a result on several shows no picture."""
        picture = None
        if self.comm.size == 1 and "composed_of" not in self.summary:
            with suppress(InputError):  # The images may have gone.
                images = self._input("fixed"), self._input("moving")
                picture = draw_report(self.pair_map, images, self.summary, self.history)
        return as_html(self.summary, self.fixed.shape, picture)

    def __reduce__(self) -> tuple[Any, ...]:
        """A loaded result is pickled as its path, and one in memory with its fields."""
        if self.comm.size > 1 and not self.filename:
            raise InputError("a Result on several ranks cannot be pickled; save it, and load it")
        state = self.fixed, self.moving, self.linear, self.summary, self.history, self._portable()
        return _rebuilt, (SELF, *state, self.reused)

    def held_by(self, comm: Comm) -> "Result":
        """The same result on other ranks, which must all hold it now. It passes through whole."""
        if comm == self.comm:
            return self
        state = self.fixed, self.moving, self.linear, self.summary, self.history, self._portable()
        return _rebuilt(comm, *state, self.reused)

    @property
    def velocity(self) -> Array:
        """(d, ...) on the solve's grid, in millimetres along that grid's axes."""
        return self.placed("velocity").field.gather()

    @property
    def deformation_gradient(self) -> Array:
        """(d, d, ...): F of the deformable part, on the solve's grid and in its frame."""
        return self.placed("deformation_gradient").field.gather()

    @property
    def displacement(self) -> Array:
        """(d, ...) on the fixed grid, in LPS millimetres: warped(x) = moving(x + u(x)).

        Between two pictures it counts pixels, whatever voxel sizes their files state.
        """
        return as_exported(self.pair_map).placed("displacement").field.gather()

    @property
    def inverse_displacement(self) -> Array:
        """(d, ...) on the moving grid, in LPS millimetres."""
        return as_exported(self.pair_map).placed("inverse_displacement").field.gather()

    @property
    def jacobian(self) -> Array:
        """det ∇y of the whole map, on the fixed grid."""
        return self.placed("jacobian").field.gather()

    @property
    def warped(self) -> Array:
        """The moving image on the fixed grid."""
        return self.placed("warped").field.gather()

    @property
    def stages(self) -> tuple[Placed, ...]:
        """This rank's block of each stage's velocity, in order. A stationary flow has one."""
        return tuple(map(self.placed, self.stage_names() or ["velocity"]))

    def placed(self, name: str) -> Placed:
        """This rank's block of one of `FIELDS` or of `weight`, read or made anew each time."""
        if name in self.field_names():
            stored = self._fields
            own = stored[name] if isinstance(stored, dict) else stored.read(name, self.comm)
            return own.held(self.comm) if isinstance(own, Lazy) else own
        if name in OF_THE_STAGES and (stages := self.stage_names()):
            return from_stages(name, self.pair_map, stages, self.summary)
        can_be_made = name.endswith("displacement") or "domain" in self.summary
        if name in OF_THE_STAGES and can_be_made and self.holds_only_a_matrix:
            return from_matrix(name, self.pair_map, self.summary)
        if name == "warped" and (frame := self._corrected_frame()):
            return Placed(frame.read(), self.fixed)
        if name == "inverse_displacement":
            return inverse_of(self.mapping(), self.moving)
        if name == "jacobian":
            return Placed(regularity(self.mapping()).determinant, self.fixed)
        if name in LOG_JACOBIANS:
            determinant, whole = self.placed("jacobian").field, name == "log_jacobian"
            return Placed(log_jacobian(determinant, self.linear, whole=whole), self.fixed)
        if "composed_of" in self.summary:
            remedy = "warp an image with it" if name == "warped" else "use its displacement"
            raise InputError(f"this result was composed, and has no /{name}; {remedy}")
        if name == WEIGHT:
            raise InputError("this result has no /weight: it is lean, or its run estimated none")
        if name == "warped":
            moving = self._input("moving").on(self.moving)
            return Placed(warped_image(moving, self.mapping()), self.fixed)
        raise InputError(
            f"this result has no /{name}; with --outputs it kept only its displacement"
        )

    def stored(self, name: str) -> Lazy:
        """One of `field_names` in the result's file, to be read a box at a time."""
        fields = self._fields
        own = fields[name] if isinstance(fields, dict) else fields.lazy(name, self.comm)
        if not isinstance(own, Lazy):
            raise InputError("this result is held in memory; use `placed`, or save it and load it")
        return own

    def image(self, name: str, kind: str | None = None) -> Any:
        """A whole field as an image with its geometry.

        Args:
            name: "warped", "jacobian", "log_jacobian", "deformable_log_jacobian", "foreground",
                "displacement" or "inverse_displacement".
            kind: "nibabel", "SimpleITK", "ants" or "array". By default it is that of the fixed
                image. A medical image that was a path gives nibabel's, and any other an array.
        """
        return as_image(self.pair_map, name, kind, self.given.get("fixed"))

    def mapping(self, *, inverse: bool = False) -> Mapping:
        """The map from fixed to moving points, which warps images the other way; or its inverse."""
        return self.pair_map.mapping(inverse=inverse)

    @property
    def pair_map(self) -> PairMap:
        """The map alone, without the story of its run."""
        lazy = self.stored if "blocks" in self.summary else None
        return PairMap(self.comm, self.fixed, self.moving, self.linear, self.placed, lazy=lazy)

    @property
    def holds_only_a_matrix(self) -> bool:
        """Whether it is lean, and `linear` is its whole map."""
        return not any(n == "displacement" or n.startswith(STAGES) for n in self.field_names())

    @property
    def filename(self) -> Path | None:
        """The result.h5 that a loaded result reads its fields from."""
        return self._fields.path if isinstance(self._fields, StoredFields) else None

    @property
    def sources(self) -> list[Any]:
        """The paths of what the result was made from, and of the files that hold its map."""
        stored = [file, *map(file.with_name, names.MAPS)] if (file := self.filename) else []
        return [*filter(None, summary_inputs(self.summary)), *stored]

    def warp(
        self: HoldsMap,
        image: ImageLike,
        *,
        labels: bool = False,
        inverse: bool = False,
        reference: ImageLike | None = None,
        interpolation: str | None = None,
        fill: float | None = None,
        output: str | os.PathLike[str] | None = None,
        channel_axis: int | None = None,
        overwrite: bool = False,
        conserve: bool = False,
        vectors: bool = False,
        directions: bool = False,
        tensors: bool = False,
        convention: str | None = None,
        reorient: str | None = None,
        callback: Callable[[str], object] | None = None,
    ) -> Any:
        """Warp an image or a series from the moving space to the fixed one.

        Args:
            image: A path; an image of nibabel, SimpleITK or ANTsPy, which gives one of its kind;
                or an array on the moving grid, with any frames on its fourth axis.
            labels: Keep the values exact, and fill with 0.
            inverse: Go from the fixed space to the moving one.
            reference: An image whose grid the output takes.
            interpolation: "linear", "cubic" or "nearest"; for labels "nearest" or "smooth".
            fill: The value outside the image; by default its background.
            output: A file to write, in place of returning the whole array.
            channel_axis: An array's axis of channels; by default that of the registration.
            overwrite: Replace an `output` that parareg did not write. An input is never replaced.
            conserve: Multiply by the Jacobian, so that the integral is kept.
            vectors: Turn the values with the anatomy. A header that says "vectors" is enough.
            directions: The same for vectors whose sign means nothing.
            tensors: The same for positive definite tensors.
            convention: How those are stored: "itk", "fsl", "mrtrix", "lps", "ras" or "voxel".
            reorient: Turn them by the local "rotation", or by "ppd" as ANTs does.
            callback: Is given a line that says how vectors or tensors were read.
        """
        inverse = checked_flag("inverse", inverse)
        meaning = Meaning.of(
            interpolation=interpolation, fill=fill, convention=convention, reorient=reorient,
            labels=labels, conserve=conserve, vectors=vectors, directions=directions,
            tensors=tensors,
        )  # fmt: skip
        if output is not None:
            guard_output(output, [image, reference, *self.sources], self.comm, overwrite=overwrite)
        if channel_axis is None:
            channel_axis = self.summary["options"].get("channel_axis")
        return warp_image(
            self.pair_map,
            image,
            meaning,
            inverse=inverse,
            reference=reference,
            output=output,
            channel_axis=channel_axis,
            callback=callback,
        )

    def warp_points(self, points: ArrayLike, *, inverse: bool = False, ras: bool = False) -> Array:
        """Warp (n, d) points from the moving space to the fixed one, or back if `inverse`.

        They are LPS millimetres, or RAS if `ras`; for pictures, the column and the row; for
        arrays, the indices times the spacing.
        """
        from parareg.results.points import warp_points

        inverse, ras = checked_flag("inverse", inverse), checked_flag("ras", ras)
        moved, outside = warp_points(self.pair_map, points, inverse=inverse, ras=ras)
        if outside.any():
            warn(self.comm, f"{outside.sum()} of {outside.size} points lie outside the image")
        return moved

    def evaluate(
        self,
        fixed_labels: ImageLike | None = None,
        moving_labels: ImageLike | None = None,
        *,
        fixed_points: Any = None,
        moving_points: Any = None,
        ras: bool = False,
        protocol: str = "nearest",
        only: str | Iterable[int] | None = None,
    ) -> dict[str, Any]:
        """The map's regularity, and how well any labels or landmarks meet, before and after.

        `only` selects labels. Landmarks are files, or arrays as `warp_points` takes them.
        """
        from parareg.results.evaluation import evaluate

        labels, points = (fixed_labels, moving_labels), (fixed_points, moving_points)
        return evaluate(self.pair_map, labels, points, protocol=protocol, only=only, ras=ras)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        fixed: ImageLike | None = None,
        moving: ImageLike | None = None,
        overwrite: bool = False,
    ) -> None:
        """Draw the report as a PNG file. Give the images if they have moved, or were arrays."""
        if "composed_of" in self.summary:
            raise InputError("a composed result has no run to report on; draw those of its steps")
        inputs = [fixed, moving, *self.sources]
        guard_output(path, inputs, self.comm, overwrite=overwrite, redraws=True)
        check_report_path(Path(path), self.comm)
        images = self._input("fixed", fixed), self._input("moving", moving)
        picture = draw_report(self.pair_map, images, self.summary, self.history)
        write_bytes(Path(path), picture, self.comm)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write what `parareg register` writes. An earlier result is replaced only if asked."""
        overwrite = checked_flag("overwrite", overwrite)
        with claimed(path, self.comm) as folder:
            if not overwrite:
                folder.require_unused()
            folder.guard((), summary_inputs(self.summary))
            self.write(folder)

    def write(self, folder: Folder, clock: Clock | None = None) -> None:
        """Replace the result in a folder that is held. The summary gets `clock`'s final times."""
        with folder.staging() as staged:
            self.write_store(staged.path / names.RESULT)
            self._read_from(staged.path)
            self._export(staged.path, names.wanted_outputs(self.summary["options"]))
            if clock:
                self.summary |= clock.usage(self.comm, self.summary["seconds"]["solve"])
            folder.publish(self.summary)
        self._read_from(folder.path)

    def _read_from(self, folder: Path) -> None:
        """A result in blocks holds no field, and reads them from the file that it wrote last."""
        if "blocks" in self.summary:
            stamp = _stamp(self.summary)
            self._fields = StoredFields(
                (folder / names.RESULT).absolute(), self.fixed, self.moving, stamp
            )

    def write_store(self, path: Path) -> None:
        """Write result.h5 alone, within a folder that is being staged."""
        options = self.summary["options"]
        self.summary.pop("files", None)
        grids = {"fixed": self.fixed.to_json(), "moving": self.moving.to_json()}
        texts = {"geometry": grids | {"stamp": _stamp(self.summary)}, "options": options}
        texts |= {"history": self.history, "summary": self.summary}
        fields: dict[str, Placed] | dict[str, Lazy]
        if "blocks" in self.summary:
            fields = {name: self.stored(name) for name in self.field_names()}
        elif options.get("outputs") is None:
            fields = {name: self.placed(name) for name in self.field_names()}
        else:
            fields = lean_fields(self.pair_map, self.stage_names(), self.summary)
        write_store(path, fields, self.linear, texts, self.comm)

    def write_missing(self, folder: Folder, wanted: Iterable[str]) -> None:
        """Add to this result's own folder those of some outputs that it lacks."""
        if missing := on_root(self.comm, lambda: names.missing_outputs(folder.path, wanted)):
            with folder.staging() as staged:
                self._export(staged.path, missing)
                options = self.summary["options"]
                options["no_export"] = False
                options["no_report"] = options["no_report"] and "report" not in missing
                folder.publish(self.summary, adding=True)
        folder.confirm_result()

    def _export(self, folder: Path, outputs: list[str]) -> None:
        if "composed_of" in self.summary:  # It has no run to report on, and perhaps no image.
            has_image = "warped" in self.field_names() or self._corrected_frame()
            lacking = {"report"} if has_image else {"report", "warped"}
            outputs = [name for name in outputs if name not in lacking]
        write_exports(self.pair_map, folder, outputs)
        if "report" in outputs:
            self._try_report(folder)

    def _try_report(self, folder: Path) -> None:
        inputs = self.summary["inputs"]
        if self.pair or (inputs["fixed"] and inputs["moving"]):
            try:
                self.report(folder / names.REPORT)
            except InputError as error:  # An input has gone, which must not cost the result.
                warn(self.comm, f"no {names.REPORT} was drawn: {error}")

    def field_names(self) -> list[str]:
        """Those of `FIELDS` and the stages that it holds. A composed or lean result lacks some."""
        stored = self._fields
        held = stored.keys() if isinstance(stored, dict) else stored.names(self.comm)
        stages = sorted(name for name in held if name.startswith(STAGES))
        return [name for name in (*FIELDS, WEIGHT) if name in held] + stages

    def stage_names(self) -> list[str]:
        """Those of the stages alone."""
        return [name for name in self.field_names() if name.startswith(STAGES)]

    def _input(self, side: str, given: ImageLike | None = None) -> Image:
        if given is None and self.pair:
            return self.pair.fixed if side == "fixed" else self.pair.moving
        given = self.given.get(side) if given is None else given
        return reopened(self.pair_map, self.summary, side, given)

    def _corrected_frame(self) -> Image | None:
        """The warped image of a series' frame, which may have no file of its own to warp."""
        file, is_at_hand = self.filename, self.pair or "moving" in self.given
        if not file or (is_at_hand and "composed_of" not in self.summary):
            return None
        if not (found := on_root(self.comm, lambda: corrected_frame(file))):
            return None
        frame = open_image(found[0], self.comm, series=True, ndim=self.fixed.ndim).frame(found[1])
        channel = self.summary["options"].get("channel")
        if frame.source.legend.channels and channel is None:
            return None
        frame = as_registered(frame, "moving", self.fixed, channel)
        return frame if frame.geometry.shape == self.fixed.shape else None

    def _portable(self) -> Any:
        if isinstance(self._fields, StoredFields):
            return self._fields
        held = {name: self.placed(name) for name in self._fields}
        return {name: (each.field.gather(), each.geometry) for name, each in held.items()}


def _stamp(summary: dict[str, Any]) -> str:
    return json.dumps([summary[key] for key in ("fingerprints", "objective_rel", "jacobian")])


def _rebuilt(comm: Comm, *state: Any) -> Result:
    fixed, moving, linear, summary, history, fields, reused = state
    if isinstance(fields, dict):
        fields = {
            name: Placed(Field.split(Layout.balanced(comm, grid.shape), values), grid)
            for name, (values, grid) in fields.items()
        }
    result = Result(comm, fixed, moving, linear, summary, history, fields)
    result.reused = reused
    return result


def load(path: str | os.PathLike[str], *, comm: Comm | None = None) -> Result:
    """Open the result in a folder, or a result.h5. Fields are read when needed. Collective."""
    comm = checked_comm(comm)
    file, stale = on_root(comm, lambda: locate_result(path))
    if stale:
        warn(comm, stale)
    with StoredFile(file, comm) as stored:
        require_format(stored, file)
        geometry, summary, history = (
            json.loads(stored.text(n)) for n in ("geometry", "summary", "history")
        )
        linear = stored.array("linear_transform")
    fixed, moving = (Geometry.from_json(geometry[side]) for side in ("fixed", "moving"))
    later = on_root(comm, lambda: names.stored_summary(file.parent))
    if later.get("fingerprints") == summary["fingerprints"]:
        summary |= {key: later[key] for key in _AMENDED if key in later}
    fields = StoredFields(file, fixed, moving, _stamp(summary))
    return Result(comm, fixed, moving, linear, summary, history, fields)
