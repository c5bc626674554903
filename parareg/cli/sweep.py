"""Register every pair under every combination of options that a TOML file lists.

Groups of ranks take the runs as they come free. Finished runs are skipped, broken ones are
resumed, and a failed one does not stop the rest.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from parareg.cli.messages import say
from parareg.cli.output import show
from parareg.cli.progress import ProgressTable, closing_lines
from parareg.cli.signals import stop_requested
from parareg.errors import InputError
from parareg.results.result import Result
from parareg.solve.state import Iteration
from parareg.spectral.ranks import Comm, on_root
from parareg.workflows.batch.groups import Group, Tally
from parareg.workflows.sweep.running import Ended, Listener, Plan
from parareg.workflows.sweep.study import Run, Study

EXAMPLES = """\
examples:
  mpirun -n 4 parareg sweep study.toml
  mpirun -n 64 parareg sweep study.toml --ranks-per-pair 8
  parareg sweep study.toml --count
  srun parareg sweep study.toml --index $SLURM_ARRAY_TASK_ID

a sweep file, with paths relative to itself:
  output = "study"           # by default the file's name without .toml

  [[pairs]]                  # also: name, fixed_labels, moving_labels, fixed_mask, ...
  fixed = "a.nii.gz"
  moving = "b.nii.gz"

  [[pairs]]
  table = "pairs.csv"        # a pair per row, under the same keys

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
    which.add_argument("--part", metavar="I/N", help="do only the runs I, I+N, I+2N and so on")
    which.add_argument("--count", action="store_true", help="print the number of runs")
    parser.add_argument(
        "--ranks-per-pair", metavar="N",
        help="the size of the groups that take the runs; by default chosen from size and memory",
    )  # fmt: skip
    parser.add_argument("--overwrite", action="store_true", help="redo the runs that are outdated")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def run(args: argparse.Namespace, comm: Comm) -> int:
    """Do the runs, and return the exit code."""
    if args.count:
        count = on_root(comm, lambda: len(Study.read(Path(args.file)).as_begun().runs))
        if comm.rank == 0:
            show(str(count))
        return 0
    plan = Plan.of(Path(args.file), args.index, args.part, args.ranks_per_pair, comm)
    printer = _Printer(plan=plan, speaks=comm.rank == 0 and not args.quiet)
    if printer.speaks and not printer.one_group:
        size, runs = plan.ranks_per_pair, len(plan.runs)
        show(
            f"{runs} run{'s' * (runs > 1)}, "
            f"on {comm.size // size} groups of {size} rank{'s' * (size > 1)}"
        )
    outcomes = plan.execute(printer, stop_requested, overwrite=args.overwrite)
    return next(filter(None, map(_code, outcomes)), 0)


@dataclass(frozen=True, kw_only=True)
class _Printer(Listener):
    """A line for each run that ends. With one group, also each run's iterations."""

    plan: Plan
    speaks: bool

    @property
    def one_group(self) -> bool:
        return self.plan.comm.size < 2 * self.plan.ranks_per_pair

    @contextmanager
    def during(self, run: Run, group: Group) -> Iterator[Callable[[Iteration], object]]:
        if self.speaks and self.one_group:
            show(f"Run {run.index}: {run.name}")
        with ProgressTable(enabled=self.speaks and self.one_group) as table:
            yield table.add

    def finished(self, run: Run, group: Group, result: Result) -> None:
        if self.speaks and self.one_group:
            folder = self.plan.study.folder_of(run)
            show(*closing_lines(result.summary, folder, reused=result.reused), "")

    def ended(self, run: Run, outcome: Ended, tally: Tally) -> None:
        job = outcome.value or {}
        if self.speaks and len(self.plan.runs) > 1:
            how = "failed" if outcome.error else "irregular" if job["shortfall"] else "done"
            match = f", match {job['match']['after']:.3f}" if job.get("match") else ""
            doubts = ", with doubts" if job.get("doubts") else ""
            when = "earlier" if job.get("reused") else f"in {outcome.seconds:.1f} s"
            show(f"[{tally}] {run.title}: {how} {when}{match}{doubts}")
        if problem := outcome.error or job["shortfall"]:
            say("error", f"{run.title}: {problem}")


def _code(outcome: Ended) -> int:
    if outcome.value is None:
        return 2 if isinstance(outcome.error, InputError) else 1
    return 3 if outcome.value["shortfall"] else 0
