"""What a run prints: a row per iteration, a live bar on a terminal, and how it went."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from parareg.analysis.jacobian import folds_in
from parareg.cli.output import show
from parareg.settings.metrics import shows_two_contrasts
from parareg.solve.state import BlockRow, Iteration

if TYPE_CHECKING:
    from rich.status import Status

_HEADER = (
    "iter  level  grid            beta_v     J/J0  residual  gradient   step   CG  steps  seconds"
)
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun")
_ENDINGS = {
    "gradient_tolerance": "Converged",
    "identical_images": "The images are identical: stopped",
    "iteration_limit": "Reached the iteration limit",
    "line_search_failed": "Found no lower objective",
    "linear_only": "Stopped at the linear stage",
}


class ProgressTable:
    """Flushed lines, as a log wants. On a terminal a spinner below them tells the current work."""

    def __init__(self, *, enabled: bool) -> None:
        self._enabled, self._started = enabled, False
        self._status: Status | None = None

    def __enter__(self) -> Self:
        if self._enabled and _on_terminal():
            from rich.console import Console

            self._status = Console(soft_wrap=True).status("reading and aligning")
            self._status.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._status:
            self._status.stop()

    def add(self, row: Iteration) -> None:
        """Print an iteration."""
        if not self._enabled:
            return
        if isinstance(row, BlockRow):
            grid = "x".join(map(str, row.shape))
            show(
                f"Level {row.level} of {row.levels}, {grid}: {row.done} of {row.blocks} blocks "
                f"after {row.seconds:.0f} s, and about {row.seconds_left:.0f} s left"
            )
            return
        if not self._started:
            show(_HEADER)
            self._started = True
        grid = "x".join(map(str, row.shape))
        show(
            f"{row.iteration:4d}  {row.level:3d}/{row.levels}  {grid:<13s} {row.beta_v:8.2e} "
            f"{row.objective_rel:8.4f}  {row.residual_rel:8.4f}  {row.gradient_rel:8.2e} "
            f"{row.step:6.3f} {row.krylov_iterations:4d} {row.time_steps:6d} {row.seconds:8.2f}",
        )
        if self._status:
            self._status.update(
                f"level {row.level} of {row.levels}, residual {row.residual_rel:.1%}"
            )


def closing_lines(summary: dict[str, Any], folder: Path, *, reused: bool = False) -> list[str]:
    """How well it went, and where the files are."""
    jacobian, ranks = summary["jacobian"], summary["ranks"]
    lines = [
        f"{_ENDINGS[summary['stop_reason']]} after {summary['iterations']} iterations; "
        f"{summary['seconds']['total']:.1f} s on {ranks} rank{'s' * (ranks > 1)}."
    ]
    if reused:
        lines.insert(0, "This run was already finished, so nothing was solved. It went as follows.")
    if summary["iterations"] and not shows_two_contrasts(summary):
        lines.append(f"Mismatch: {summary['residual_rel']:.1%} of that before deforming.")
    elif summary["iterations"]:
        lines.append(f"Objective: {summary['objective_rel']:.1%} of that before deforming.")
    lines.append(
        f"Jacobian: {jacobian['min']:.3g} to {jacobian['max']:.3g}, "
        f"{folds_in(jacobian) or 'no'} folds. "
        + ("The map reflects." if jacobian["max"] < 0 else "Above 1, the moving image is larger.")
    )
    if stiffness := summary["iterations"] and summary.get("chosen_stiffness"):
        lines.append(
            f"Metric: {summary['options']['metric']}; stiffness {stiffness:g} times the base."
        )
    if trials := summary["beta_search"]:
        lines.append(f"Chose beta_v = {summary['beta_v']:.4g} in {len(trials)} trials.")
    if match := summary.get("match"):  # a result of the first release has none
        lines.append(f"Match: {match['before']:.2f} before and {match['after']:.2f} after, of 1.")
    files = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    return [*lines, f"In {folder}: {', '.join(files)}"]


def _on_terminal() -> bool:
    """Open MPI gives each rank a terminal even when writing to a log, so ask the launcher too."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        try:
            shown = os.readlink(f"/proc/{os.getppid()}/fd/1")
            launcher = Path(f"/proc/{os.getppid()}/comm").read_text()
        except OSError:
            return False
        return launcher.strip() in _LAUNCHERS and shown.startswith(("/dev/pts/", "/dev/tty"))
    return sys.stdout.isatty()
