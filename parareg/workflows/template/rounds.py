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
from parareg.prepare.notes import Notes
from parareg.results.folder import Folder
from parareg.results.result import Result, load
from parareg.results.warping import as_picture
from parareg.settings.tuning import batches as tuning
from parareg.spectral.field import Field
from parareg.spectral.ranks import Comm, on_root
from parareg.workflows.batch.ledger import ROUNDS, member_folder
from parareg.workflows.batch.members import Member, read_side
from parareg.workflows.batch.running import Batch, Gist, Pace
from parareg.workflows.batch.solving import changed, deformation_of, gist_of, registered
from parareg.workflows.batch.starts import smooth_part, start_from
from parareg.workflows.groups import Group
from parareg.workflows.template.averaging import (
    Mean,
    appearance,
    less_mean,
    mean_velocity,
    read_field,
    write_fields,
)
from parareg.workflows.template.cohort import Cohort
from parareg.workflows.template.posing import linear_map, posed
from parareg.workflows.template.space import mean_pose

PICTURE = "rounds.png"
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
        for cost in (tuning.LINEAR_COST, *map(self._cost, range(1, self.count + 2))):
            pace.add(len(self.cohort.members), cost)
        return pace

    def linear(self) -> Gist:
        """The mean of the subjects in their mean pose."""

        def work() -> Gist:
            found = posed(self.cohort, batch)
            grid, seed = Geometry.from_json(found["grid"]), members[found["seed"]]

            def place(index: int, group: Group) -> Gist:
                comm, pair = group.comm, (seed, members[index])
                scan = read_side("moving", pair, Notes(comm, quiet=True), comm).scan
                mapping = linear_map(comm, grid, np.array(found["poses"][index]))
                write_fields(self._share(0, index), comm, appearance=appearance(scan, mapping))
                return {}

            batch.each(self._stage(0), found["kept"], place, cost=0)
            return found | self._averaged(0, found, np.eye(grid.ndim + 1))

        batch, members = self.batch, self.cohort.members
        return batch.once("round-0", work, len(members), tuning.LINEAR_COST)

    def deformable(self, number: int, last: Gist) -> Gist:
        """Register all to the last round's template, and make the next from their maps."""

        def share(index: int, group: Group) -> Gist:
            comm, folder = group.comm, member_folder(batch.stage_folder(stage), index)
            result = self._registered(number, last, fixed, index, folder, group)
            scan = read_side("moving", (fixed, members[index]), Notes(comm, quiet=True), comm).scan
            write_fields(
                self._share(number, index),
                comm,
                appearance=appearance(scan, result.mapping()),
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

        def work() -> Gist:
            gists = batch.each(stage, everyone, share, self._cost(number))
            kept, grid = self.cohort.kept(gists), Geometry.from_json(last["grid"])
            poses = np.array([gists[i]["linear"] for i in everyone])
            pose = mean_pose(poses[kept], transform(grid.matrix, np.c_[list(grid.shape)] / 2)[:, 0])
            pose = inv(last["offset"]) @ pose
            found = last | {
                "kept": kept,
                "doubted": [i for i in everyone if gists[i]["doubts"] or i not in kept],
                "poses": (poses @ inv(pose)).tolist(),
                "moved_by": pose.tolist(),
                "matches": [*last.get("matches", []), [gists[i]["match"] for i in everyone]],
            }
            return found | self._averaged(number, found, pose)

        batch, members, stage = self.batch, self.cohort.members, self._stage(number)
        everyone, fixed = range(len(members)), self._member(self._image(number - 1, last))
        found = batch.once(f"round-{number}", work, len(members), self._cost(number))
        batch.remove(batch.stage_folder(self._stage(number - 1)))
        return found

    def final(self, last: Gist) -> tuple[Member, list[Gist]]:
        """Publish the template, and register each subject to it."""
        batch, members, image = self.batch, self.cohort.members, self._image(self.count, last)
        path = batch.folder.path / f"template{last['suffix']}"
        opened = self._member(image).open(batch.comm)
        write_image(path, opened.read(), Geometry.from_json(last["grid"]))

        def work(index: int, group: Group) -> Gist:
            folder = member_folder(batch.folder.path, index)
            result = self._registered(self.count + 1, last, fixed, index, folder, group)
            if index not in last["kept"]:
                result.summary["doubts"].append(_LEFT_OUT)
                Folder(folder, group.comm).write_summary(result.summary)
            return gist_of(result)

        fixed = self._member(path)
        gists = batch.each("results", range(len(members)), work, self._cost(self.count + 1))
        return fixed, [gists[index] for index in sorted(gists)]

    def draw(self, last: Gist, gists: list[Gist]) -> None:
        """The picture of the template round by round."""
        if self.batch.request["no_report"]:
            return
        comm, folder = self.batch.comm, self.batch.folder.path
        foreground, grid = load(member_folder(folder, 0), comm=comm).placed("foreground")
        shown = planes(grid, foreground)
        numbers = np.unique(np.linspace(0, self.count, tuning.PICTURED_ROUNDS).round().astype(int))
        cuts = {}
        for number in numbers.tolist():
            values = self._member(self._image(number, last)).open(comm).read()
            cuts[number] = [plane.cut(values) for plane in shown]
        matches = [*last.get("matches", []), [gist["match"] for gist in gists]]

        def picture() -> bytes:
            from parareg.workflows.template.picture import draw

            return draw(shown, cuts, np.array(matches), last["kept"])

        write_bytes(folder / PICTURE, on_root(comm, picture), comm)

    def _registered(
        self, number: int, last: Gist, fixed: Member, index: int, folder: Path, group: Group
    ) -> Result:
        """A doubted subject starts from rest, which finds it a better pose or repeats the doubt."""
        request, pair, comm = self.batch.request, (fixed, self.cohort.members[index]), group.comm
        if number <= self.count:
            request = changed(request, no_export=True, resolution=self._resolution(number))
        if index in last["doubted"]:
            return registered(pair, request, None, folder, group)
        mark, pose = f"round {number - 1}", np.array(last["poses"][index])
        if number == 1 or request["linear_only"]:
            return registered(pair, request, start_from(mark, pose), folder, group)
        velocity = self._velocity(number - 1, last, index, comm)
        start = start_from(mark, pose, velocity)
        result = registered(pair, changed(request, align="none"), start, folder, group)
        if not result.summary["shortfall"]:
            return result
        del result  # the start may be what folds, and no later stage can undo that
        other = member_folder(self.batch.stage_folder("from rest"), index)
        registered(pair, request, start_from(mark, pose), other, group)
        self.batch.move(other, folder, comm)
        return load(folder, comm=comm)

    def _velocity(self, number: int, last: Gist, index: int, comm: Comm) -> Placed:
        own = read_field(self._share(number, index), "velocity", comm)
        mean = read_field(self._share(number, "mean"), "velocity", comm)
        return less_mean(own, mean, np.array(last["moved_by"]))

    def _averaged(self, number: int, found: Gist, pose: np.ndarray) -> Gist:
        """Write a round's template, in the usual units of its subjects."""
        comm, kept, grid = self.batch.comm, found["kept"], Geometry.from_json(found["grid"])
        shares = [self._share(number, index) for index in kept]
        mean = Mean.of(shares, comm, deformed=number > 0)
        if number:
            write_fields(self._share(number, "mean"), comm, velocity=mean_velocity(shares, comm))
        image, subjects = mean.template(pose), [self.cohort.subjects[i] for i in kept]
        values = image.values * median(each.contrast for each in subjects)
        values += median(each.background for each in subjects)
        dtype = self.cohort.stored_type
        named = {"suffix": warped_suffix(grid, dtype)}
        self.batch.make(self.batch.folder.path / ROUNDS)
        write_image(
            self._image(number, named), as_picture(Field(image.layout, values), dtype), grid
        )
        return named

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

    def _image(self, number: int, last: Gist) -> Path:
        return self.batch.folder.path / ROUNDS / f"{number}{last['suffix']}"

    def _member(self, path: Path) -> Member:
        return replace(self.cohort.members[0], given=path, role="template")
