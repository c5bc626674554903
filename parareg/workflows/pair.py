"""`register`: from two images to a result. Everything here is collective."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.run import set_abort_status

from parareg.errors import InputError, PararegError, StoppedError
from parareg.io.images import ImageLike
from parareg.io.transforms import read_affine
from parareg.model.stepping import Stepping
from parareg.registration import checkpoint, memory, schedule
from parareg.linear.alignment import align
from parareg.results.checkpoint import Checkpoint, Identity
from parareg.prepare.domain import foreground_length
from parareg.results.folder import CHECKPOINT, SUMMARY, Folder, claimed
from parareg.solve.maps import Maps, modes_of_stored
from parareg.settings.options import Options
from parareg.prepare.pair import Notes, Pair
from parareg.prepare.pyramid import Images, Plan
from parareg.results.result import Result, load
from parareg.prepare.scan import Scan
from parareg.solve.solver import Solver
from parareg.solve.state import Iteration, Progress, Unknowns
from parareg.results.store import Placed
from parareg.results.summary import Clock, summarize
from parareg.spectral.grid import Grid
from parareg.spectral.ranks import Array, Comm, agreed, anywhere


def register(
    fixed: ImageLike,
    moving: ImageLike,
    *,
    output: str | os.PathLike[str] | None = None,
    spacing: Any = None,
    comm: Comm | None = None,
    callback: Callable[[Iteration], object] | None = None,
    stop: Callable[[], bool] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> Result:
    """Find the smooth, invertible map that carries `moving` onto `fixed`. Collective over `comm`.

    Args:
        fixed: A path, or an array that is whole and the same on every rank.
        moving: The same.
        output: A folder for checkpoints and the result. Without one, nothing is written.
        spacing: The voxel size, per axis, of inputs that have no geometry of their own.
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
    comm = comm or MPI.COMM_WORLD
    with ExitStack() as resources:
        resources.enter_context(_ending_all_ranks(comm))
        clock, notes = Clock(), Notes(comm, quiet=quiet)
        with agreed(comm):
            Options.resolve(**options)
            if resume and output is None:
                raise InputError("resume needs the output folder that holds the checkpoint")
        pair = Pair.open(fixed, moving, spacing, comm, notes)
        folder = None if output is None else resources.enter_context(claimed(output, comm))
        if folder and not (resume or overwrite):
            folder.require_unused()
        grids = resources.enter_context(ExitStack())
        run = _Run(pair, options, folder, notes, clock, grids)
        if finished := run.prepare(resume=resume, overwrite=overwrite):
            return finished
        run.solve(callback, stop)
        result = run.result()
        grids.close()
        del run
        if folder:
            result.write(folder, clock)
            folder.remove(CHECKPOINT)
        return result


class _Run:
    """One registration, from reading the images to the result."""

    def __init__(
        self,
        pair: Pair,
        given: dict[str, Any],
        folder: Folder | None,
        notes: Notes,
        clock: Clock,
        resources: ExitStack,
    ) -> None:
        self._pair, self._comm, self._given, self._folder = pair, pair.comm, given, folder
        self._options = Options.resolve(pair.fixed.geometry.ndim, **given)
        self._notes, self._clock, self._resources = notes, clock, resources
        self._budget = memory.Budget.of(self._options, pair.comm)
        self._latest: Maps | None = None

    def prepare(self, *, resume: bool, overwrite: bool) -> Result | None:
        """Set the solver up, or return the result if the folder holds this run, finished."""
        options, folder, comm = self._options, self._folder, self._comm
        shapes = self._pair.fixed.geometry.shape, self._pair.moving.geometry.shape
        self._budget.require(memory.image_bytes(*shapes, (0,), options.dtype.itemsize), comm.size)
        fixed, moving, fingerprints = self._pair.read(options, self._notes)
        cells = foreground_length(fixed)[1] / min(fixed.geometry.spacing)
        self._options = options = Options.resolve(fixed.geometry.ndim, cells, **self._given)
        given, velocity = self._initial_guess(fingerprints)
        self._identity = Identity(fingerprints, options.to_json())

        stored = None
        if folder and resume:
            if folder.has(CHECKPOINT):
                stored = Checkpoint(folder.path / CHECKPOINT, self._identity, comm)
            elif folder.has(SUMMARY) and (finished := self._finished(folder, overwrite=overwrite)):
                return finished
        elif folder:
            folder.remove(CHECKPOINT)

        with self._clock.phase("align"):
            self._linear = stored.linear if stored else self._linear_stage(fixed, moving, given)
        grids, images = self._pyramid(fixed, moving)
        self._foreground = fixed.foreground

        if stored:
            progress = stored.progress
            unknowns = stored.unknowns(grids[progress.stage.level])
        else:
            stepping = Stepping(options.cfl, options.time_steps)
            progress = Progress(schedule.first_stage(options), stepping)
            unknowns = Unknowns(grids[0].zero_modes(grids[0].ndim))
            if velocity:
                unknowns.modes = modes_of_stored(velocity, self._plan.domain, grids[0])
        self._resumed_from = len(progress.history)
        self._solver = Solver(
            grids,
            images,
            options,
            self._budget.capacity,
            self._maps,
            progress,
            unknowns,
            resumed=stored is not None,
        )
        return None

    def solve(
        self, callback: Callable[[Iteration], object] | None, stop: Callable[[], bool] | None
    ) -> None:
        """Iterate to the end, with checkpoints on the way."""
        comm, every = self._comm, self._options.checkpoint_every
        due = perf_counter() + checkpoint.interval(every)
        for row in self._solver.iterations():
            with agreed(comm):
                if callback:
                    callback(row)
                stopping = bool(stop and stop())
            stopping = anywhere(comm, stopping)
            now = perf_counter()
            if self._folder and (anywhere(comm, now >= due and comm.rank == 0) or stopping):
                with self._clock.phase("checkpoints"):
                    self._save_checkpoint(self._folder)
                due = perf_counter() + checkpoint.interval(every, perf_counter() - now)
            if stopping:
                kept = (
                    f"; --resume goes on from {self._folder.path / CHECKPOINT}"
                    if self._folder
                    else ""
                )
                raise StoppedError(f"stopped on request after iteration {row.iteration}{kept}")

    def result(self) -> Result:
        """The maps of the final velocity, and the moving image under them."""
        pair, solver = self._pair, self._solver
        fixed, moving = pair.fixed.geometry, pair.moving.geometry
        maps = self._maps(solver.unknowns.modes)
        measured = maps.regularity
        with self._clock.phase("maps"):
            fields = maps.on_solve_grid() | {
                "displacement": Placed(maps.forward.displacement, fixed),
                "inverse_displacement": Placed(maps.inverse(moving).displacement, moving),
                "jacobian": Placed(measured.determinant, fixed),
                "foreground": Placed(self._foreground, fixed),
                "warped": Placed(pair.warped(maps.forward), fixed),
            }
        summary = summarize(
            self._identity,
            pair,
            solver.progress,
            solver.outcome,
            measured,
            shortfall=schedule.shortfall(measured, self._options),
            solve_shape=solver.grid.shape,
            process_grid=solver.grid.layout.parts[:-1],
            resumed_from_iteration=self._resumed_from,
            warnings=self._notes.messages,
        )
        summary |= self._clock.usage(self._comm, solver.progress.seconds)
        history = solver.progress.to_json()["history"]
        return Result(self._comm, fixed, moving, self._linear, summary, history, fields, pair)

    def _finished(self, folder: Folder, *, overwrite: bool) -> Result | None:
        result = load(folder.path, comm=self._comm)
        try:
            self._identity.require_same(result.summary, folder.path)
        except InputError:
            if overwrite:
                return None
            raise
        return result

    def _initial_guess(self, fingerprints: dict[str, str]) -> tuple[Array | None, Placed | None]:
        """The linear map and the velocity that the user gave, if any."""
        options, ndim = self._options, self._pair.fixed.geometry.ndim
        linear = velocity = None
        if options.initial_transform:
            linear = read_affine(options.initial_transform, ndim, self._comm)
            fingerprints["initial transform"] = str(linear.tolist())
        if options.initial_velocity:
            earlier = load(options.initial_velocity, comm=self._comm)
            if earlier.fixed.ndim != ndim:
                raise InputError(
                    f"{options.initial_velocity} holds a {earlier.fixed.ndim}D result, "
                    f"but the images are {ndim}D; give a result of the same fixed image"
                )
            linear, velocity = earlier.linear, earlier.placed("velocity")
            fingerprints["initial velocity"] = str(earlier.summary["objective_rel"])
        return linear, velocity

    def _linear_stage(self, fixed: Scan, moving: Scan, given: Array | None) -> Array:
        options, inputs = self._options, self._identity.fingerprints
        identical = given is None and inputs["fixed image"] == inputs["moving image"]
        if options.align == "none" or options.initial_velocity or identical:
            return np.eye(fixed.geometry.ndim + 1) if given is None else given
        return align(fixed, moving, given, options.align, options.metric)

    def _pyramid(self, fixed: Scan, moving: Scan) -> tuple[list[Grid], Images]:
        options, comm, pair = self._options, self._comm, self._pair
        plan = Plan.of(fixed, moving, self._linear, options)
        if plan is None:
            raise InputError(
                f"{pair.fixed.name} and {pair.moving.name} do not overlap in world space; "
                "check their headers, and use --align affine or a better --initial-transform"
            )
        self._plan, domain, (*coarse, finest) = plan, plan.domain, plan.shapes
        sizes = fixed.geometry.shape, moving.geometry.shape, domain.shape
        needs = self._budget.solve_bytes(finest), memory.image_bytes(*sizes, options.dtype.itemsize)
        self._budget.require(max(needs), comm.size)
        grids = [
            self._resources.enter_context(domain.grid(comm, shape, options.dtype, parts))
            for shape, parts in [
                *((shape, None) for shape in coarse),
                (finest, options.process_grid),
            ]
        ]
        return grids, plan.images(fixed, moving, self._linear, grids[-1])

    def _maps(self, modes: Array) -> Maps:
        """The maps of a velocity, with their regularity measured; the last ones are kept."""
        if self._latest is None or self._latest.modes is not modes:
            self._latest = None  # frees its fields first
            with self._clock.phase("maps"):
                self._latest = Maps(self._plan.domain, self._linear, self._solver.grid, modes)
                _ = self._latest.regularity
        return self._latest

    def _save_checkpoint(self, folder: Folder) -> None:
        solver = self._solver
        maps = Maps(self._plan.domain, self._linear, solver.grid, solver.unknowns.modes)
        checkpoint.write(
            folder.path / CHECKPOINT,
            self._identity,
            self._linear,
            solver.grid,
            solver.progress,
            solver.unknowns,
            maps.on_solve_grid(),
        )


@contextmanager
def _ending_all_ranks(comm: Comm) -> Iterator[None]:
    """After an error that the others may not share, make this process's exit end them too."""
    try:
        yield
    except PararegError:
        raise
    except BaseException as error:
        if comm.size > 1:
            set_abort_status(error)
        raise
