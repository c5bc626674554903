"""Diffeomorphic registration of 2D and 3D images. Run it with --ranks, or under mpirun or srun."""

import argparse
import gc
import os
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from importlib import import_module
from io import StringIO
from math import log2
from typing import TYPE_CHECKING, NoReturn

from parareg.cli import own_ranks, signals
from parareg.cli.heap import keep_freed_memory
from parareg.cli.messages import say
from parareg.cli.shell import leave_the_shells_step
from parareg.errors import InputError, PararegError, PararegWarning, StoppedError
from parareg.spectral import launching
from parareg.version import __version__

if TYPE_CHECKING:
    from parareg.spectral.ranks import Comm

COMMANDS = {
    "register": "find the map that warps one image onto another",
    "apply": "warp images, labels or points through a result",
    "evaluate": "measure how well labels or landmarks meet, and the map's regularity",
    "measure": "measure the volumes of regions, for one result or a cohort",
    "compose": "chain results and transforms into one result",
    "export": "write a map as the files of ANTs, ITK, FSL, FreeSurfer or fMRIPrep",
    "info": "show how an image will be read, or sum up a result",
    "report": "draw a result's report.png",
    "review": "write one web page on which to check many runs by eye",
    "series": "register every frame of a time series",
    "template": "build the mean shape and appearance of a cohort",
    "segment": "label an image from several atlases",
    "sweep": "run a study over pairs and options",
    "collect": "gather a sweep's results in a table and a plot",
    "demo": "register a built-in pair",
    "doctor": "check the installation",
}
_ON_ONE_RANK = {"collect", "doctor"}  # These compute nothing, and take no --ranks.
_TOLD_TAG = 16180
_CHECKPOINTING = ("register", "series", "template", "segment", "sweep")
_EXAMPLES = """\
examples:
  parareg demo
  parareg register fixed.nii.gz moving.nii.gz -o out --ranks auto
  parareg apply out moving_labels.nii.gz -o labels.nii.gz --labels
  parareg register --help
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command on every rank, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if words[0] in _CHECKPOINTING:
        signals.listen()  # before the slow imports, during which the signal would kill us
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # ranks use the cores, and idle BLAS threads spin on them
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")  # alone, we need no daemon
    leave_the_shells_step()
    keep_freed_memory()
    try:
        if words[0] == "doctor":  # it must work where MPI does not
            return int(import_module("parareg.cli.doctor").run(_parser("doctor").parse_args(words)))
        if (ranks := _ranks_to_start(words)) > 1:
            return own_ranks.run_on(ranks, _library_without_starting(), words)
        from mpi4py import MPI
    except SystemExit:  # after --help
        return 0
    except PararegError as error:
        say("error", error)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
    except (ImportError, RuntimeError) as error:
        say("error", f"MPI cannot be loaded ({error}); 'parareg doctor' gives the remedy")
        return 1

    comm = MPI.COMM_WORLD
    try:
        code = _run(words, comm)
    except PararegError as error:
        stopped = isinstance(error, StoppedError)
        if comm.rank == 0:
            say("note" if stopped else "error", error)
        code = 75 if stopped else 2 if isinstance(error, InputError) else 1
    except (Exception, KeyboardInterrupt) as error:
        return _fail(error, comm)
    with suppress(OSError):
        sys.stdout.flush()
    comm.Barrier()  # A launcher ends all ranks when the first one leaves with an error.
    return own_ranks.hand_over(code, comm.rank)


def _ranks_to_start(words: list[str]) -> int:
    """Under a launcher it is 1, and `_run` checks the option once the ranks can agree."""
    if words[0] not in COMMANDS.keys() - _ON_ONE_RANK or launching.launched_tasks() is not None:
        return 1
    return launching.ranks_to_start(own_ranks.asked_in(words), None)


def _library_without_starting() -> str:
    import mpi4py

    mpi4py.rc.initialize = False
    from mpi4py import MPI

    return MPI.Get_library_version()


def _run(words: list[str], comm: "Comm") -> int:
    from parareg.cli.launcher import thread_warning
    from parareg.spectral.ranks import mpi_library

    gc.disable()  # imports make no garbage, and collecting among them slows the start
    parser = _parser(words[0])
    gc.freeze()
    gc.enable()
    try:
        if comm.rank == 0:
            args = parser.parse_args(words)
        else:
            with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
                args = parser.parse_args(words)
    except SystemExit:  # after --help or --version
        return 0
    launching.check_launcher(comm.size, mpi_library())
    launching.ranks_to_start(vars(args).pop("ranks", None), comm.size)
    if (crowded := thread_warning(comm)) and comm.rank == 0:
        say("warning", crowded)
    with warnings.catch_warnings():
        warnings.simplefilter("always", PararegWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        return int(import_module(f"parareg.cli.{args.command}").run(args, comm))


def _parser(chosen: str) -> argparse.ArgumentParser:
    """The parser, with the arguments of one command only: the others' imports would be wasted."""
    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser("parareg", description=__doc__, epilog=_EXAMPLES, formatter_class=layout)
    parser.add_argument("--version", action="version", version=f"parareg {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, formatter_class=layout, allow_abbrev=False
        )
        if name == chosen:
            module = import_module(f"parareg.cli.{name}")
            command.description, command.epilog = module.__doc__, module.EXAMPLES
            module.add_arguments(command)
            if name not in _ON_ONE_RANK:
                own_ranks.add_argument(command)
    return parser


def _fail(error: BaseException, comm: "Comm") -> int:
    """End every rank after an error that the others may know nothing of."""
    from parareg.spectral.ranks import describe

    code = 130 if isinstance(error, KeyboardInterrupt) else 1
    # Several ranks may fail at once. The lowest speaks first, and tells the others so.
    deadline = time.monotonic() + 0.3 * log2(1 + comm.rank)
    while not (told := comm.Iprobe(tag=_TOLD_TAG)) and time.monotonic() < deadline:
        time.sleep(0.01)
    if told:
        time.sleep(5)
    else:
        for rank in set(range(comm.size)) - {comm.rank}:
            comm.Isend(b"", rank, _TOLD_TAG)
        if os.environ.get("PARAREG_TRACEBACK"):
            traceback.print_exception(error)
        say("error", "interrupted" if code == 130 else describe(error, comm))
    if comm.size > 1:
        comm.Abort(code)
    return code
