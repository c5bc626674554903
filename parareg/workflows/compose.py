"""`compose`: from a chain of results, transforms and series to one. Everything is collective."""

import os
from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress
from itertools import groupby, pairwise
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from parareg.analysis.composition import Link, backwards, followed_by, linear_of, unmoved
from parareg.analysis.creases import without_creases
from parareg.analysis.jacobian import folds_in, regularity
from parareg.analysis.mapping import resampled
from parareg.errors import InputError
from parareg.io.geometry import Geometry
from parareg.io.images import Image, ImageLike, open_image
from parareg.io.placed import Placed
from parareg.io.transforms import Context
from parareg.prepare.notes import Notes
from parareg.results.contents import FRAME_MAPS, SUMMARY, planned_files, wanted_outputs
from parareg.results.folder import claimed
from parareg.results.guard import input_paths, summary_inputs
from parareg.results.links import Step, is_result, linked
from parareg.results.reporting import reopened
from parareg.results.result import Result, load
from parareg.results.series_folder import MEAN
from parareg.results.series_map import Part, SeriesMap, is_series, load_series
from parareg.results.spaces import check_order, end_grids
from parareg.results.store import FORMAT_VERSION
from parareg.results.summary import regularity_entries
from parareg.results.warping import placement, warped_image
from parareg.settings.request import Request
from parareg.settings.rules import checked_flag
from parareg.spectral.clock import Clock
from parareg.spectral.field import Field
from parareg.spectral.ranks import WORLD, Comm, agreed, checked_comm, ending_all_ranks
from parareg.version import __version__
from parareg.workflows.entry import entry_point

StepLike: TypeAlias = str | os.PathLike[str] | Result | SeriesMap

_Held = Result | SeriesMap
_OTHER = {"fixed": "moving", "moving": "fixed"}


class _End(NamedTuple):
    """One end of the chain: its grid, and the image there if it is known."""

    grid: Geometry | None = None
    image: Image | None = None


@entry_point
def compose(
    *steps: StepLike | Sequence[StepLike],
    output: str | os.PathLike[str] | None = None,
    fixed: ImageLike | None = None,
    moving: ImageLike | None = None,
    invert: int | Iterable[int] = (),
    transform_convention: str | None = None,
    ranks: int | str | None = None,
    comm: Comm | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Result | Any:
    """Chain maps, so that an image is resampled once. Collective over `comm`.

    It gives a `Result`; or, with a series among the steps, what `load_series` gives.

    Args:
        *steps: Results, series, their folders, or files of transforms or displacement fields; or
            one list of them. Each step's moving space is the next one's fixed space.
        output: A folder for the result. Without one, nothing is written.
        fixed: An image that gives the chain's fixed grid, in place of the first step's.
        moving: The same for the moving grid and the last step.
        invert: The steps, counted from 1, that are to be taken backwards.
        transform_convention: What plain matrices mean: "ras", "lps" or "fsl".
        ranks: Start so many ranks on this machine for the call; "auto" is one for each core.
        comm: Any intracommunicator; by default that of a `Result` among the steps, or the world.
        overwrite: Replace what `output` holds.
        quiet: Issue no warnings. The summary lists them in any case.
    """
    given: list[Any] = [
        s for each in steps for s in (each if isinstance(each, list | tuple) else [each])
    ]
    comm = checked_comm(comm, next((s.comm for s in given if isinstance(s, _Held)), WORLD))
    overwrite, quiet = checked_flag("overwrite", overwrite), checked_flag("quiet", quiet)
    notes, clock = Notes(comm, quiet=quiet), Clock()
    with (
        ending_all_ranks(comm),
        nullcontext() if output is None else claimed(output, comm) as folder,
    ):
        with agreed(comm):
            inverted = _checked(given, invert, comm)
            Request.of({"transform_convention": transform_convention})
        if folder and not overwrite:
            folder.require_unused()
        results = [_opened(each, comm) for each in given]
        series = _series_among(results, inverted)
        first = _end("fixed", fixed, results[0], 0 in inverted, comm)
        last = _end("moving", moving, results[-1], len(given) - 1 in inverted, comm)
        chain = _steps(given, results, inverted, (first, last), transform_convention, comm)
        check_order(chain, notes)
        _check_means(results, chain, inverted, notes)
        grids = end_grids(chain, first.grid, last.grid, notes)
        links = linked(chain, *grids)
        made_from = [*given, fixed, moving, *(path for r in results for path in _inputs_of(r))]
        if folder:
            if series and is_series(folder.path, comm) and not folder.has(FRAME_MAPS):
                raise InputError(f"{output} holds a series; choose another folder with -o")
            planned = planned_files(grids[0], wanted_outputs({"no_report": True}))
            folder.guard([SUMMARY, FRAME_MAPS] if series else planned, made_from)
            folder.begin_run()
        options = {
            "transform_convention": transform_convention,
            "no_export": False,
            "no_report": True,
        }
        summary = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "composed_of": [
                {"step": s.name, "inverted": i in inverted} for i, s in enumerate(chain)
            ],
            "inputs": {
                "fixed": first.image and first.image.path,
                "moving": last.image and last.image.path,
                "spacing": None,
            },
            "fingerprints": {f"step {i}": step.fingerprint for i, step in enumerate(chain, 1)},
            "options": options,
            "objective_rel": None,
        }
        if series:
            paths = list(dict.fromkeys(str(path.absolute()) for path in input_paths(made_from)))
            parts = _parts(chain, series, grids, summary, comm, notes)
            shortfalls = (each.summary["shortfall"] for part in parts for each in part.results)
            frames = series[max(series)]
            summary |= {
                "frames": len(frames),
                "options": options
                | {"channel_axis": frames.summary["options"].get("channel_axis")},
                "made_from": paths,
                "shortfall": next(filter(None, shortfalls), None),
                "warnings": notes.messages,
            }
            maps = SeriesMap(comm, *grids, parts, summary, paths)
            if folder:
                maps.write(folder)
            return maps
        with clock.phase("maps"):
            fields, record = _tabulated(links, grids, last.image, comm, notes)
            fields["foreground"] = _foreground(None if 0 in inverted else results[0], fields)
        summary |= record | {"warnings": notes.messages} | clock.usage(comm, 0.0)
        result = Result(comm, *grids, linear_of(links), summary, [], fields)
        if folder:
            result.write(folder, clock)
        return result


def _checked(given: list[Any], invert: Any, comm: Comm) -> set[int]:
    """The places, from 0, of the steps to invert."""
    if not given:
        raise InputError("there is nothing to compose; give results or transforms")
    for each in given:
        if not isinstance(each, str | os.PathLike | _Held):
            raise InputError(f"a step must be a path or a Result, not {type(each).__name__}")
        if isinstance(each, _Held) and each.comm.size != comm.size:
            raise InputError("a step is held by other ranks; save it, and give its folder")
    numbers = list(invert) if isinstance(invert, Iterable) else [invert]
    if not all(isinstance(each, Integral) and 1 <= int(each) <= len(given) for each in numbers):
        raise InputError(f"--invert must name steps from 1 to {len(given)}, not {invert}")
    return {int(each) - 1 for each in numbers}


def _opened(step: StepLike, comm: Comm) -> _Held | None:
    if isinstance(step, _Held):
        return step
    if is_series(step, comm):
        return load_series(step, comm=comm)
    return load(step, comm=comm) if is_result(step, comm) else None


def _inputs_of(step: _Held | None) -> list[Any]:
    if isinstance(step, SeriesMap):
        return step.sources
    return summary_inputs(step.summary) if step else []


def _series_among(steps: list[_Held | None], inverted: set[int]) -> dict[int, SeriesMap]:
    """By their places in the chain, and each the way round that it is taken."""
    found = {i: step for i, step in enumerate(steps) if isinstance(step, SeriesMap)}
    if len(lengths := sorted({len(each) for each in found.values()})) > 1:
        raise InputError(
            f"one series has {lengths[0]} frames and another {lengths[-1]}; "
            "their maps are chained frame by frame, so give series of one length"
        )
    return {i: each.inverted() if i in inverted else each for i, each in found.items()}


def _check_means(
    held: list[_Held | None], chain: list[Step], inverted: set[int], notes: Notes
) -> None:
    """Motion is too small for the grids to show that a series stands at the wrong end."""
    for place, (one, other) in enumerate(pairwise(held)):
        is_forward = inverted.isdisjoint((place, place + 1))
        if is_forward and isinstance(one, SeriesMap) and isinstance(other, Result):
            moving = Path(other.summary["inputs"]["moving"] or "")
            if moving.name.startswith(MEAN) and moving in map(Path, input_paths(one.sources)):
                notes.warn(
                    f"{chain[place + 1].name} leads to the mean of {chain[place].name}, so it "
                    "should come first: a chain runs from its fixed end to the frames"
                )


def _parts(
    chain: list[Step],
    series: dict[int, SeriesMap],
    grids: tuple[Geometry, Geometry],
    summary: dict[str, Any],
    comm: Comm,
    notes: Notes,
) -> list[Part]:
    """Each series as it is, and each run of other steps between them as one result."""
    parts = []
    for are_series, run in groupby(range(len(chain)), series.__contains__):
        places = list(run)
        if are_series:
            parts += [part for place in places for part in series[place].parts]
            continue
        before, after = series.get(places[0] - 1), series.get(places[-1] + 1)
        ends = before.moving if before else grids[0], after.fixed if after else grids[1]
        links = linked([chain[place] for place in places], *ends)
        fields, record = _tabulated(links, ends, None, comm, notes)
        del fields["jacobian"]
        parts.append(Part([Result(comm, *ends, linear_of(links), summary | record, [], fields)]))
    return parts


def _end(
    side: str, given: ImageLike | None, result: _Held | None, inverted: bool, comm: Comm
) -> _End:
    own = _OTHER[side] if inverted else side
    grid = getattr(result, own) if result else None
    if given is not None:
        image = open_image(given, comm, role=f"{side} image")
        return _End(placement(image, grid) if grid else image.geometry, image)
    if isinstance(result, Result) and result.pair:
        return _End(grid, getattr(result.pair, own))
    if isinstance(result, Result):
        with suppress(InputError):  # an input that has gone costs only the warped image
            return _End(grid, reopened(result.pair_map, result.summary, own, None))
    return _End(grid)


def _steps(
    given: list[StepLike],
    results: list[_Held | None],
    inverted: set[int],
    ends: tuple[_End, _End],
    convention: str | None,
    comm: Comm,
) -> list[Step]:
    """Results first, since a file may need the grids of its neighbours."""
    names = [f"step {i}" if isinstance(s, _Held) else os.fspath(s) for i, s in enumerate(given, 1)]
    steps = {i: _step_of(names[i], result) for i, result in enumerate(results) if result}
    steps |= {i: step.inverted() for i, step in steps.items() if i in inverted}
    grids = [step.fixed for step in steps.values()] + [end.grid for end in ends]
    if len(found := {grid.ndim for grid in grids if grid}) > 1:
        raise InputError("some steps or images are 2D and others 3D; give them all of one kind")
    ndim = found.pop() if found else None
    before = {i + 1: step.moving for i, step in steps.items()} | {0: ends[0].grid}
    after = {i - 1: step.fixed for i, step in steps.items()} | {len(given) - 1: ends[1].grid}
    for i in sorted(set(range(len(given))) - steps.keys()):
        sides = before.get(i), after.get(i)
        context = Context(convention, *(sides[::-1] if i in inverted else sides))
        step = Step.of_file(names[i], ndim, comm, context)
        steps[i], ndim = step.inverted() if i in inverted else step, step.ndim
    return [steps[i] for i in range(len(given))]


def _step_of(name: str, held: _Held) -> Step:
    """A series is checked by its first frame, but the image of that frame stands for no other."""
    if isinstance(held, Result):
        return Step.of_result(name, held)
    steps = [part.step(0) for part in held.parts]
    links, mark = linked(steps, held.fixed, held.moving), " ".join(s.fingerprint for s in steps)
    return Step(name, links, mark, held.fixed, held.moving, images=(steps[0].images[0], None))


def _tabulated(
    links: list[Link],
    grids: tuple[Geometry, Geometry],
    moving: Image | None,
    comm: Comm,
    notes: Notes,
) -> tuple[dict[str, Placed], dict[str, Any]]:
    """The result's fields, and the summary's entries on the map."""
    forward, missed = followed_by(unmoved(comm, grids[0]), links)
    inverse, missed_back = followed_by(unmoved(comm, grids[1]), backwards(links))
    if missed + missed_back:
        notes.warn(f"a field could not be inverted at {missed + missed_back} voxels; it may fold")
    mended = without_creases(forward), without_creases(inverse)
    forward, inverse = (each.mapping for each in mended)
    if creases := sum(each.creases for each in mended):
        most = max(each.largest_change for each in mended)
        notes.warn(
            f"the chained map is too sharp for its grid at {creases} voxels, "
            f"and was smoothed there by up to {most:.2g} voxels so that it does not fold"
        )
    measured = regularity(forward)
    entries = regularity_entries(measured, *mended)
    folds = folds_in(entries["jacobian"])
    fields = {
        "displacement": Placed(forward.displacement, grids[0]),
        "inverse_displacement": Placed(inverse.displacement, grids[1]),
        "jacobian": Placed(measured.determinant, grids[0]),
    }
    if moving and moving.geometry.shape == grids[1].shape and not moving.source.legend.channels:
        fields["warped"] = Placed(warped_image(moving.on(grids[1]), forward), grids[0])
    shortfall = f"the composed map folds at {folds} voxels; check each step's Jacobian"
    return fields, {
        "ranks": comm.size,
        "shape": grids[0].shape,
        **entries,
        "shortfall": shortfall if folds else None,
    }


def _foreground(first: _Held | None, fields: dict[str, Placed]) -> Placed:
    """That of the first step's fixed image, or else the whole grid."""
    determinant, grid = fields["jacobian"]
    if isinstance(first, Result):
        return Placed(resampled(*first.placed("foreground"), grid, "nearest"), grid)
    return Placed(Field(determinant.layout, np.ones(determinant.values.shape, np.uint8)), grid)
