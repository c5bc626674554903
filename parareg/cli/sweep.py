"""Register every pair under every combination of options that a TOML file lists.

Finished runs are skipped, broken ones are resumed, and a failed one does not stop the rest.
"""

import argparse
from pathlib import Path

from parareg.cli.messages import say
from parareg.cli.progress import ProgressTable, closing_lines
from parareg.cli.signals import stop_requested
from parareg.errors import InputError, RunError, StoppedError
from parareg.spectral.ranks import Comm, anywhere, on_root
from parareg.workflows.sweep.one_run import announce, perform
from parareg.workflows.sweep.study import Run, Study

EXAMPLES = """\
examples:
  mpirun -n 4 parareg sweep study.toml
  parareg sweep study.toml --count
  srun parareg sweep study.toml --index $SLURM_ARRAY_TASK_ID

a sweep file, with paths relative to itself:
  output = "study"           # by default the file's name without .toml

  [[pairs]]                  # also: name, fixed_labels, moving_labels, fixed_mask, ...
  fixed = "a.nii.gz"
  moving = "b.nii.gz"

  [options]                  # those of register; a list varies one
  preset = "fast"
  beta_w = [1e-2, 1e-3, 1e-4]

exit codes: those of register, for the first run that did not end with 0
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("file", metavar="SWEEP.toml", help="the pairs and the options")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--index", metavar="I", type=int, help="do only this run, counted from 0")
    which.add_argument("--count", action="store_true", help="print the number of runs")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Do the runs, and return the exit code."""
    study = on_root(comm, lambda: Study.read(Path(args.file)).as_begun())
    count = len(study.runs)
    if args.count:
        if comm.rank == 0:
            print(count)
        return 0
    if args.index is not None and not 0 <= args.index < count:
        raise InputError(f"--index must be from 0 to {count - 1} for {args.file}, not {args.index}")
    announce(study, comm)
    codes = []
    for each in study.runs if args.index is None else [study.runs[args.index]]:
        if anywhere(comm, stop_requested()):
            raise StoppedError(f"stopped on request before run {each.index}; repeat to go on")
        codes.append(_attempt(each, study, comm, quiet=args.quiet))
    return next(filter(None, codes), 0)


def _attempt(run: Run, study: Study, comm: Comm, *, quiet: bool) -> int:
    speaks = comm.rank == 0 and not quiet
    if speaks:
        print(f"Run {run.index}: {run.name}", flush=True)
    try:
        with ProgressTable(enabled=speaks) as table:
            summary = perform(run, study, comm, table.add, stop_requested)
    except (InputError, RunError) as error:
        problem, code = str(error), 2 if isinstance(error, InputError) else 1
    else:
        problem, code = summary["shortfall"], 3 if summary["shortfall"] else 0
        if speaks:
            print(*closing_lines(summary, study.folder / run.name), "", sep="\n", flush=True)
    if problem and comm.rank == 0:
        say("error", f"run {run.index} ({run.name}): {problem}")
    return code
