"""A template's rounds. Each takes what the last one left, as JSON holds it. All collective."""

from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

import numpy as np
from numpy.linalg import inv

from parareg.analysis.points import transform
from parareg.analysis.views import planes
from parareg.io.atomic import write_bytes
from parareg.io.export import warped_suffix, write_image
from parareg.io.geometry import Geometry
from parareg.io.placed import Placed
from parareg.results.folder import Folder
from parareg.results.result import Result, load
from parareg.results.warping import as_picture
from parareg.settings import limits
from parareg.settings.tuning import batches as tuning
from parareg.spectral.field import Field
from parareg.spectral.ranks import Comm, on_root
from parareg.workflows.batch.command import Batch, JobResult, Pace
from parareg.workflows.batch.contents import PICTURES, ROUNDS, member_folder
from parareg.workflows.batch.groups import Group
from parareg.workflows.batch.initialisation import initialised_from, smooth_part
from parareg.workflows.batch.members import Member
from parareg.workflows.batch.solving import changed, deformation_of, job_result_of, registered
from parareg.workflows.batch.table import Row
from parareg.workflows.template.averaging import (
    Mean,
    appearances,
    less_mean,
    mean_velocity,
    read_field,
    write_fields,
)
from parareg.workflows.template.cohort import Cohort
from parareg.workflows.template.linear_round import linear_map, mean_space
from parareg.workflows.template.space import mean_affine

_LEFT_OUT = (
    "It was unlike the other subjects, and is not in the template's average: "
    "check that it shows the same anatomy in the same contrast."
)


@dataclass(frozen=True)
class Rounds:
    """Round 0 is linear. `count` more improve the template, and a last one finds the results."""

    cohort: Cohort
    batch: Batch
    count: int

    def pace(self) -> Pace:
        """The jobs of all rounds. Not collective."""
        pace = Pace()
        for cost in (limits.LINEAR_COST, *map(self._cost, range(1, self.count + 2))):
            pace.add(len(self.cohort.members), cost)
        return pace

    def linear(self) -> JobResult:
        """The mean of the subjects under their mean affine transform."""

        def work() -> JobResult:
            found = mean_space(self.cohort, batch)
            grid, seed = Geometry.from_json(found["grid"]), members[found["seed"]]

            def place(index: int, group: Group) -> JobResult:
                mapping = linear_map(group.comm, grid, np.array(found["poses"][index]))
                fields = appearances(members[index], seed, mapping)
                write_fields(self._share(0, index), group.comm, **fields)
                return {}

            batch.each(self._stage(0), found["kept"], place, cost=0)
            self._average(0, found, np.eye(grid.ndim + 1))
            return found

        batch, members = self.batch, self.cohort.members
        return batch.once("round-0", work, len(members), limits.LINEAR_COST)

    def deformable(self, number: int, last: JobResult) -> JobResult:
        """Register all to the last round's template, and make the next from their maps."""

        def share(index: int, group: Group) -> JobResult:
            comm, folder = group.comm, member_folder(batch.stage_folder(stage), index)
            result = self._registered(number, last, fixed, index, folder, group)
            write_fields(
                self._share(number, index),
                comm,
                **appearances(members[index], fixed, result.mapping()),
                deformation=Placed(deformation_of(result.mapping()), result.fixed),
                velocity=smooth_part(result, tuning.ROUND_BLUR),
            )
            batch.remove(folder, comm)
            summary = result.summary
            return {name: summary[name] for name in ("doubts", "shortfall")} | {
                "linear": result.linear.tolist(),
                "match": summary["match"]["after"],
                "linear_match": summary["match"]["linear"],
            }

        def work() -> JobResult:
            job_results = batch.each(stage, everyone, share, self._cost(number))
            kept = self.cohort.kept(job_results)
            affines = np.array([job_results[i]["linear"] for i in everyone])
            affine = mean_affine(
                affines[kept], transform(grid.matrix, np.c_[list(grid.shape)] / 2)[:, 0]
            )
            affine = inv(last["offset"]) @ affine
            found = last | {
                "kept": kept,
                "doubted": [i for i in everyone if job_results[i]["doubts"] or i not in kept],
                "poses": (affines @ inv(affine)).tolist(),
                "moved_by": affine.tolist(),
                "matches": [*last.get("matches", []), [job_results[i]["match"] for i in everyone]],
            }
            self._average(number, found, affine)
            return found

        batch, members, stage = self.batch, self.cohort.members, self._stage(number)
        grid = Geometry.from_json(last["grid"])
        everyone, fixed = range(len(members)), self._template(f"{ROUNDS}/{number - 1}", grid)
        found = batch.once(f"round-{number}", work, len(members), self._cost(number))
        batch.remove(batch.stage_folder(self._stage(number - 1)))
        return found

    def final(self, last: JobResult) -> tuple[Member, list[JobResult]]:
        """Publish the template, and register each subject to it."""
        batch, members, grid = self.batch, self.cohort.members, Geometry.from_json(last["grid"])
        stems = f"{ROUNDS}/{self.count}", "template"
        for source, target in zip(*(self._files(stem, grid) for stem in stems), strict=True):
            write_image(target, replace(members[0], given=source).open(batch.comm).read(), grid)

        def work(index: int, group: Group) -> JobResult:
            folder = member_folder(batch.folder.path, index)
            result = self._registered(self.count + 1, last, fixed, index, folder, group)
            if index not in last["kept"]:
                result.summary["doubts"].append(_LEFT_OUT)
                Folder(folder, group.comm).write_summary(result.summary)
            return job_result_of(result)

        fixed = self._template("template", grid)
        job_results = batch.each("results", range(len(members)), work, self._cost(self.count + 1))
        return fixed, [job_results[index] for index in sorted(job_results)]

    def draw(self, earlier: list[list[float]], rows: list[Row]) -> None:
        """Draw the template round by round, from each round's matches and the final table."""
        comm, folder = self.batch.comm, self.batch.folder.path
        foreground, grid = load(member_folder(folder, 0), comm=comm).placed("foreground")
        shown = planes(grid, foreground)
        numbers = np.unique(np.linspace(0, self.count, limits.PICTURED_ROUNDS).round().astype(int))
        cuts = {}
        for number in numbers.tolist():
            values = self._template(f"{ROUNDS}/{number}", grid.finest).open(comm).read()
            cuts[number] = [plane.cut(values) for plane in shown]
        matches = [*earlier, [row["match"] for row in rows]]
        kept = [index for index, row in enumerate(rows) if row["in_template"]]

        def picture() -> bytes:
            from parareg.workflows.template.picture import draw

            return draw(shown, cuts, np.array(matches), kept)

        write_bytes(folder / PICTURES["template"], on_root(comm, picture), comm)

    def _registered(
        self, number: int, last: JobResult, fixed: Member, index: int, folder: Path, group: Group
    ) -> Result:
        """A doubted subject starts from rest, which aligns it better or repeats the doubt."""
        request, pair, comm = self.batch.request, (fixed, self.cohort.members[index]), group.comm
        if number <= self.count:
            request = changed(request, no_export=True, resolution=self._resolution(number))
        if index in last["doubted"]:
            return registered(self.batch, pair, request, None, folder, group)
        mark, affine = f"round {number - 1}", np.array(last["poses"][index])
        if number == 1 or request["linear_only"]:
            return registered(
                self.batch, pair, request, initialised_from(mark, affine), folder, group
            )
        velocity = self._velocity(number - 1, last, index, comm)
        start = initialised_from(mark, affine, velocity)
        result = registered(self.batch, pair, changed(request, align="none"), start, folder, group)
        if not result.summary["shortfall"]:
            return result
        del result  # the start may be what folds, and no later stage can undo that
        other = member_folder(self.batch.stage_folder("from rest"), index)
        registered(self.batch, pair, request, initialised_from(mark, affine), other, group)
        self.batch.move(other, folder, comm)
        return load(folder, comm=comm)

    def _velocity(self, number: int, last: JobResult, index: int, comm: Comm) -> Placed:
        own = read_field(self._share(number, index), "velocity", comm)
        mean = read_field(self._share(number, "mean"), "velocity", comm)
        return less_mean(own, mean, np.array(last["moved_by"]))

    def _average(self, number: int, found: JobResult, affine: np.ndarray) -> None:
        """Write a round's templates, in the usual units of its subjects."""
        comm, kept, grid = self.batch.comm, found["kept"], Geometry.from_json(found["grid"])
        shares = [self._share(number, index) for index in kept]
        mean = Mean.of(shares, affine, comm, deformed=number > 0)
        if number:
            write_fields(self._share(number, "mean"), comm, velocity=mean_velocity(shares, comm))
        self.batch.make(self.batch.folder.path / ROUNDS)
        for contrast, path in enumerate(self._files(f"{ROUNDS}/{number}", grid)):
            usual = self.cohort.usual(contrast, kept)
            if usual.are_labels:
                image = mean.labels(contrast)
                image = Field(image.layout, image.values.astype(usual.stored_type))
            else:
                image = mean.template(contrast)
                values = image.values * usual.contrast + usual.background
                image = as_picture(Field(image.layout, values), np.dtype(usual.stored_type))
            write_image(path, image, grid)

    def _resolution(self, number: int) -> float | None:
        """Coarser than the request's in the early rounds."""
        request, subjects = self.batch.request, self.cohort.subjects
        finest = request["resolution"] or request.preset(len(subjects[0].corners)).resolution
        least = tuning.FEWEST_ROUND_CELLS / median(each.length for each in subjects)
        share = round(max(finest * self._coarseness(number), least), 3)
        return share if share < finest else request["resolution"]

    def _coarseness(self, number: int) -> float:
        return float(
            tuning.COARSEST_ROUND ** (max(self.count - number, 0) / max(self.count - 1, 1))
        )

    def _cost(self, number: int) -> float:
        return (1 + self._coarseness(number) ** len(self.cohort.subjects[0].corners)) / 2

    def _stage(self, number: int) -> str:
        return f"round {number} of {self.count}"

    def _share(self, number: int, name: int | str) -> Path:
        return self.batch.stage_folder(self._stage(number)) / f"{name}.h5"

    def _files(self, stem: str, grid: Geometry) -> list[Path]:
        """The template of the main images, and that of each further contrast."""
        files = []
        for contrast in range(1 + len(self.cohort.members[0].further)):
            suffix = warped_suffix(grid, np.dtype(self.cohort.usual(contrast, [0]).stored_type))
            ending = f"_also{contrast}" if contrast else ""
            files.append(self.batch.folder.path / f"{stem}{ending}{suffix}")
        return files

    def _template(self, stem: str, grid: Geometry) -> Member:
        first = self.cohort.members[0]
        main, *others = map(str, self._files(stem, grid))
        further = (each._replace(image=f) for each, f in zip(first.further, others, strict=True))
        return replace(first, given=main, role="template", mask=None, further=tuple(further))
