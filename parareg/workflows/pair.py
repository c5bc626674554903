"""`register`: from two images to a result. Everything here is collective."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from parareg.errors import InputError
from parareg.io.images import ImageLike
from parareg.io.placed import Placed
from parareg.linear.aligned import Aligned, align
from parareg.linear.downsampled import DownsampledPair
from parareg.linear.landmarks import Landmarks
from parareg.prepare.further import Opened, as_chosen, open_further, with_further, with_metrics
from parareg.prepare.large import binned_reader
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair, Sources
from parareg.prepare.pyramid import length_in_voxels
from parareg.prepare.reading import Prepared, prepare
from parareg.results.checkpoint import Checkpoint
from parareg.results.contents import BLOCKS, planned_files, wanted_outputs
from parareg.results.folder import Folder, claimed
from parareg.results.guard import option_inputs
from parareg.results.identity import Identity, release_warnings
from parareg.results.result import Result
from parareg.results.summary import summarize
from parareg.results.warping import warped_image
from parareg.settings.idle import idle_options
from parareg.settings.options import Settings, choose
from parareg.settings.request import Request
from parareg.settings.rules import checked_flag
from parareg.solve import memory
from parareg.solve.blocks.plan import Plan, obstacle
from parareg.solve.memory import TooLargeError
from parareg.solve.phase import require_phase_axis
from parareg.solve.setup import Start
from parareg.solve.solver import Solved, solve
from parareg.solve.state import Iteration
from parareg.spectral.ranks import Comm, agreed, checked_comm, ending_all_ranks
from parareg.version import __version__
from parareg.workflows.entry import entry_point
from parareg.workflows.in_blocks import COARSE, InBlocks, begin, stored_plan
from parareg.workflows.run import Run
from parareg.workflows.start import Earlier, Initialisation
from parareg.workflows.watch import Keeper, Watch, observer

Refinement: TypeAlias = Callable[[Aligned], Aligned]  # a caller's own end to the linear stage

Reader: TypeAlias = Callable[[Pair, Request, Notes], Prepared]


@entry_point
def register(
    fixed: ImageLike,
    moving: ImageLike,
    *,
    output: str | os.PathLike[str] | None = None,
    spacing: Any = None,
    ranks: int | str | None = None,
    comm: Comm | None = None,
    callback: Callable[[Iteration], object] | None = None,
    stop: Callable[[], bool] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> Result:
    """Find the smooth, invertible map that warps `moving` onto `fixed`. Collective over `comm`.

    Args:
        fixed: A path, or an array that is whole and the same on every rank.
        moving: The same.
        output: A folder for checkpoints and the result. Without one, nothing is written.
        spacing: The voxel size, per axis, of inputs that have no geometry of their own.
        ranks: Start so many ranks on this machine for the call; "auto" is one for each core.
        comm: Any intracommunicator; by default the world.
        callback: Called on every rank after each iteration, with its row of the history.
        stop: Asked after each iteration. True on any rank ends the run with a checkpoint in
            `output`, and `StoppedError`.
        resume: Go on from `output`'s checkpoint, if it has one.
        overwrite: Replace what `output` holds.
        quiet: Issue no warnings. The summary lists them in any case.
        **options: The fields of `Options`.

    Raises:
        InputError: On every rank, for bad input.
    """
    comm = checked_comm(comm)
    with ending_all_ranks(comm):
        with agreed(comm):
            resume, quiet = checked_flag("resume", resume), checked_flag("quiet", quiet)
            overwrite = checked_flag("overwrite", overwrite)
            request = Request.of(options, resuming=resume)
            if resume and output is None:
                raise InputError("resume needs the output folder that holds the checkpoint")
        run = Run(Notes(comm, quiet=quiet), Watch(callback, stop), output, resume, overwrite)
        return register_any_size(Sources(comm, fixed, moving, spacing), request, run)


def register_any_size(sources: Sources, request: Request, run: Run) -> Result:
    """`register_pair`, which turns to blocks if the images do not fit in memory and may."""
    with nullcontext() if run.output is None else claimed(run.output, sources.comm) as folder:
        plan = stored_plan(folder) if folder and run.resume else None
        request, earlier = _continued(folder, request, run, is_in_blocks=bool(plan))
        pair = _opened(sources, request, run, folder)
        if folder and earlier and not plan and (ended := earlier.blocks):
            done = Plan.from_json(ended)
            read = binned_reader(pair, done.cell)
            marks = read_inputs(done.coarse(pair), request, run.notes, read).fingerprints
            if finished := earlier.finished(marks, request, run.overwrite, run.notes):
                return _completed(finished, pair, request, folder)
            earlier = None
        if not plan:
            hindrance = (
                obstacle(pair, request) if folder else "Only a run with an output can use blocks"
            )
            if earlier and (isinstance(earlier.run, Checkpoint) or not run.overwrite):
                hindrance = "A run that began whole cannot go on in blocks"
            try:
                return _whole(pair, request, run, folder, earlier, needs_every_level=not hindrance)
            except TooLargeError as error:
                if hindrance:
                    raise InputError(f"{error}. {hindrance}") from None
        assert folder
        plan = plan or begin(pair, request, folder)
        return InBlocks(pair, request, run, folder, plan).registered(register_pair)


def register_pair(
    sources: Sources | Pair,
    request: Request,
    run: Run,
    read: Reader = prepare,
    initialisation: Initialisation | None = None,
    refine: Refinement | None = None,
) -> Result:
    """A run on the whole images. A caller that has prepared one already passes its own `read`."""
    with nullcontext() if run.output is None else claimed(run.output, sources.comm) as folder:
        request, earlier = _continued(folder, request, run)
        pair = sources if isinstance(sources, Pair) else _opened(sources, request, run, folder)
        return _whole(pair, request, run, folder, earlier, read, initialisation, refine)


def _continued(
    folder: Folder | None, request: Request, run: Run, *, is_in_blocks: bool = False
) -> tuple[Request, Earlier | None]:
    """The run that a folder holds and that is to be resumed, and the request with its options."""
    if folder and not (run.resume or run.overwrite):
        folder.require_unused()
    if folder and is_in_blocks:
        folder = replace(folder, path=folder.path / BLOCKS / COARSE)
    earlier = Earlier.within(folder) if folder and run.resume else None
    if earlier and (is_in_blocks or isinstance(earlier.run, Checkpoint) or not run.overwrite):
        request = earlier.identity.continued_by(request)
    request.refuse_conflicts()
    return request, earlier


def _opened(sources: Sources, request: Request, run: Run, folder: Folder | None) -> Pair:
    pair = Pair.open(sources, request, run.notes)
    if folder:
        inputs = [sources.fixed, sources.moving, *option_inputs(request.settled)]
        folder.guard(planned_files(pair.fixed.geometry, wanted_outputs(request.given)), inputs)
    return pair


def _completed(finished: Result, pair: Pair, request: Request, folder: Folder) -> Result:
    finished.pair, finished.reused = pair, True
    finished.write_missing(folder, wanted_outputs(request.given))
    return finished


def _whole(
    pair: Pair,
    request: Request,
    run: Run,
    folder: Folder | None,
    earlier: Earlier | None,
    read: Reader = prepare,
    initialisation: Initialisation | None = None,
    refine: Refinement | None = None,
    *,
    needs_every_level: bool = False,
) -> Result:
    """The steps of a run."""
    stopped = earlier.run if earlier and isinstance(earlier.run, Checkpoint) else None
    prepared, further, initialisation, landmarks, fingerprints = read_inputs(
        pair, request, run.notes, read, initialisation
    )
    finished = earlier and earlier.finished(fingerprints, request, run.overwrite, run.notes)
    if folder and finished:
        return _completed(finished, pair, request, folder)
    if folder and not stopped:
        folder.begin_run()

    initial, start = initialisation.start.deformation, initialisation.start
    start = replace(start, needs_every_level=needs_every_level)
    with run.clock.phase("align"):
        seen = initial.warped(prepared) if initial else prepared
        guides = initial.warped_landmarks(landmarks) if initial else landmarks
        aligned = align(seen, initialisation.linear, request, guides)
        aligned = refine(aligned) if refine else aligned
        if stopped:
            aligned = replace(aligned, linear=stopped.linear)
            start = replace(start, saved=stopped.saved)
        aligned, settings = _chosen(aligned, request, further)
    begun_by = stopped.identity.begun_by if stopped else __version__
    given = tuple(sorted(request.explicit))
    identity = Identity(fingerprints, settings.to_json(), request.defaults, given, begun_by)
    for message in _warnings(request, settings, start, begun_by):
        run.notes.warn(message)

    keeper = Keeper(folder, identity, aligned.linear, run.clock) if folder else None
    watch = observer(run.watch, keeper, settings.checkpoint_every, pair.comm)
    solved = solve(aligned, settings, start, run.clock, watch)
    for message in solved.warnings:
        run.notes.warn(message)
    if initial:  # the whole map is judged on the images as they were given
        images = DownsampledPair.of(prepared.pairs[0])
        aligned = Aligned(prepared, solved.forward.mapping.linear, images, landmarks)
    result = _result(aligned, solved, identity, run)
    del prepared, seen, aligned, solved  # makes room for writing
    if folder:
        result.write(folder, run.clock)
    return result


class Inputs(NamedTuple):
    """All that a run depends on, and its fingerprints."""

    prepared: Prepared
    further: list[Opened]
    initialisation: Initialisation
    landmarks: Landmarks | None
    fingerprints: dict[str, str]


def read_inputs(
    pair: Pair,
    request: Request,
    notes: Notes,
    read: Reader = prepare,
    initialisation: Initialisation | None = None,
) -> Inputs:
    """Read the images, the masks, the initialisation and the landmarks."""
    further = open_further(pair, request, notes)
    memory.require_reading(pair, request, sum(each.voxels for each in further))
    prepared = with_further(read(pair, request, notes), further, request, notes)
    initialisation = initialisation or Initialisation.of(request, pair)
    require_phase_axis(request["phase_axis"], pair, initialisation.start.deformation)
    fingerprints = prepared.fingerprints | initialisation.fingerprints
    if landmarks := Landmarks.read(pair, request, notes):
        fingerprints["set of landmarks"] = landmarks.fingerprint
    return Inputs(prepared, further, initialisation, landmarks, fingerprints)


def _chosen(
    aligned: Aligned, request: Request, further: Sequence[Opened]
) -> tuple[Aligned, Settings]:
    """Let the aligned images decide what the options leave open."""
    main = aligned.prepared.pairs[0]
    cells = length_in_voxels(main, symmetric=request["symmetric"])
    settings = choose(request, main.fixed.geometry.ndim, cells)
    aligned = replace(aligned, prepared=with_metrics(aligned.prepared, settings.metric))
    also, count = as_chosen(further, aligned.prepared), len(aligned.prepared.pairs) - 1
    return aligned, replace(settings, also=also, further_pairs=count)


def _warnings(request: Request, settings: Settings, start: Start, begun_by: str) -> Iterator[str]:
    yield from idle_options(request, settings)
    initial = settings.incompressible and start.deformation
    if initial and (warning := initial.volume_warning()):
        yield warning
    yield from release_warnings(begun_by, "run")


def _result(aligned: Aligned, solved: Solved, identity: Identity, run: Run) -> Result:
    pair = aligned.prepared.pair
    fixed, moving = pair.fixed.geometry, pair.moving.geometry
    with run.clock.phase("maps"):
        fields = solved.fields | {
            "displacement": Placed(solved.forward.mapping.displacement, fixed),
            "inverse_displacement": Placed(solved.inverse.mapping.displacement, moving),
            "jacobian": Placed(solved.regularity.determinant, fixed),
            "foreground": Placed(aligned.prepared.fixed.foreground, fixed),
            "warped": Placed(warped_image(pair.moving, solved.forward.mapping), fixed),
        }
    summary = summarize(identity, aligned, solved) | solved.record
    summary |= {"warnings": run.notes.messages} | run.clock.usage(pair.comm, solved.seconds)
    return Result(
        pair.comm,
        fixed,
        moving,
        solved.forward.mapping.linear,
        summary,
        solved.history,
        fields,
        pair,
    )
