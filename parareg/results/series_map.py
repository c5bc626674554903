"""A map for each frame of a series, alone or in a chain. Everything here is collective.

The chain is kept in its parts, and is tabulated for one frame at a time. A long series on a fine
template would otherwise store that template's field once for each frame.
"""

import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

from parareg.analysis.composition import followed_by, unmoved
from parareg.analysis.mapping import Mapping
from parareg.errors import InputError
from parareg.io.atomic import writing
from parareg.io.geometry import Geometry
from parareg.results.contents import FRAME_MAPS, RESULT, SUMMARY, stored_summary
from parareg.results.folder import Folder
from parareg.results.links import Step, linked
from parareg.results.pair_map import FrameMaps, PairMap
from parareg.results.result import Result, load
from parareg.results.series_folder import holds_series, series_outcome
from parareg.spectral.ranks import Comm, checked_comm, on_root


class Part(NamedTuple):
    """One step of the chain: a result for each frame, or a single one that serves all."""

    results: list[Result]
    is_inverted: bool = False

    def step(self, frame: int) -> Step:
        """Its map for one frame."""
        step = Step.of_result("", self.results[frame % len(self.results)])
        return step.inverted() if self.is_inverted else step


@dataclass(eq=False)
class SeriesMap:
    """The maps of a series' frames. Its `len` is their number.

    Attributes:
        comm: The communicator.
        fixed: The grid that the frames are warped onto.
        moving: The frames' grid.
        parts: The chain, from its fixed end.
        summary: What the summary.json of a composed one holds; else only the `options`.
        sources: The paths of what it was made from, and of the files that hold its maps.
    """

    comm: Comm
    fixed: Geometry
    moving: Geometry
    parts: list[Part]
    summary: dict[str, Any]
    sources: list[Any]

    def __len__(self) -> int:
        return max(len(part.results) for part in self.parts)

    def __repr__(self) -> str:
        return f"<The maps of {len(self)} frames of {self.moving.shape} onto {self.fixed.shape}>"

    # Each frame is resampled once, by its own map. With `inverse`, a single image is carried to
    # every frame, and so becomes a series.
    warp = Result.warp

    @property
    def pair_map(self) -> PairMap:
        """The maps alone."""

        def mappings(target: Geometry, inverse: bool) -> Iterator[Mapping]:
            return (self.inverted() if inverse else self).mappings(target)

        first, each = self.parts[0].results[0].pair_map, FrameMaps(len(self), mappings)
        return replace(first, fixed=self.fixed, moving=self.moving, per_frame=each)

    def mappings(self, target: Geometry) -> Iterator[Mapping]:
        """Each frame's map from fixed to moving points in turn, to warp it onto a grid."""
        # A functional scan is usually taken onto far fewer voxels than its template has.
        grid = min(target, self.fixed, key=lambda each: prod(each.shape))
        shared = [part.step(0) for part in takewhile(lambda p: len(p.results) == 1, self.parts)]
        own = self.parts[len(shared) :]
        middle = own[0].step(0).fixed
        assert middle
        start = followed_by(unmoved(self.comm, grid), linked(shared, self.fixed, middle))[0]
        for frame in range(len(self)):
            steps = [part.step(frame) for part in own]
            yield followed_by(start, linked(steps, middle, self.moving))[0]

    def inverted(self) -> "SeriesMap":
        """The maps that undo these."""
        parts = [Part(part.results, not part.is_inverted) for part in reversed(self.parts)]
        return replace(self, fixed=self.moving, moving=self.fixed, parts=parts)

    def held_by(self, comm: Comm) -> "SeriesMap":
        """The same maps on other ranks, as for `Result.held_by`."""
        parts = [p._replace(results=[each.held_by(comm) for each in p.results]) for p in self.parts]
        return replace(self, comm=comm, parts=parts)

    def write(self, folder: Folder) -> None:
        """Replace what a held folder has. It gets its own copy of every part."""
        self.summary["geometry"] = {"fixed": self.fixed.to_json(), "moving": self.moving.to_json()}
        self.summary["parts"] = [
            {"maps": len(part.results), "inverted": part.is_inverted} for part in self.parts
        ]
        with folder.staging() as staged:
            for number, part in enumerate(self.parts):
                files = _files(staged.path, number, len(part.results))
                for result, file in zip(part.results, files, strict=True):
                    _keep(result, file)
            folder.publish(self.summary)


def is_series(name: Any, comm: Comm) -> bool:
    """Whether something is the path of a folder with a map for each frame."""
    return isinstance(name, str | os.PathLike) and on_root(comm, lambda: holds_series(Path(name)))


def load_series(path: str | os.PathLike[str], *, comm: Comm | None = None) -> SeriesMap:
    """Open the maps in the folder of a series, or of a chain that has one. Collective."""
    comm = checked_comm(comm)
    if not is_series(path, comm):
        raise InputError(f"{path} holds no series; give the folder that series or compose wrote")
    folder = Path(path).absolute()
    if on_root(comm, (folder / FRAME_MAPS).is_dir):
        return _composed(folder, comm)
    if not (outcome := on_root(comm, lambda: series_outcome(folder))):
        raise InputError(f"{path} holds an unfinished series; finish it with --resume")
    results = [load(folder / f"{index:04}", comm=comm) for index in range(len(outcome["rows"]))]
    fixed, moving = results[0].fixed, results[0].moving
    if other := [i for i, each in enumerate(results) if not each.moving.same_grid(moving)]:
        raise InputError(
            f"frames 0 and {other[0]} of {path} lie on different grids, so no one file holds "
            f"them; give each frame's own result, such as {Path(path, f'{other[0]:04}')}"
        )
    own = [folder / name for name in (outcome["image"], *outcome.get("also", ()))]
    sources = [
        *own,
        *outcome.get("inputs", ()),
        *(path for each in results for path in each.sources),
    ]
    summary = {"options": results[0].summary["options"]}
    return SeriesMap(comm, fixed, moving, [Part(results)], summary, sources)


def _composed(folder: Path, comm: Comm) -> SeriesMap:
    summary = on_root(comm, lambda: stored_summary(folder))
    try:
        fixed, moving = (Geometry.from_json(summary["geometry"][s]) for s in ("fixed", "moving"))
        listed = [
            (_files(folder, number, part["maps"]), part["inverted"])
            for number, part in enumerate(summary["parts"])
        ]
        made_from = list(summary["made_from"])
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{folder / SUMMARY} is missing or damaged; compose the steps again, with --overwrite"
        ) from None
    files = [file for own, _ in listed for file in own]
    if lost := on_root(comm, lambda: [file for file in files if not file.exists()]):
        raise InputError(f"{lost[0]} has gone; compose the steps again, with --overwrite")
    parts = [Part([load(file, comm=comm) for file in own], inverted) for own, inverted in listed]
    return SeriesMap(comm, fixed, moving, parts, summary, [*made_from, *files])


def _files(folder: Path, part: int, count: int) -> list[Path]:
    return [folder / FRAME_MAPS / f"{part}-{frame:04}-{RESULT}" for frame in range(count)]


def _keep(result: Result, file: Path) -> None:
    def copy() -> None:
        with writing(file):
            file.parent.mkdir(exist_ok=True)
            if result.filename:
                shutil.copyfile(result.filename, file)

    on_root(result.comm, copy)
    if not result.filename:
        result.write_store(file)
