"""What the measuring tools share: the data, whole processes under a clock, and tables."""

import json
import os
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

TOOLS = Path(__file__).parents[1]
DATA = Path(os.environ.get("PARAREG_DATA") or TOOLS.parents[1] / "shared" / "data")


class Cost(NamedTuple):
    """Of a whole process, from its launch to its exit."""

    seconds: float
    peak_mb: float  # of its largest process


def data(name: str) -> Path:
    """A file or folder of the public image pairs."""
    if not (DATA / name).exists():
        sys.exit(f"{DATA / name} does not exist; set PARAREG_DATA to the folder of image pairs")
    return DATA / name


def run(*words: object, **environment: str) -> Cost:
    """Run a program, which must succeed."""
    started = perf_counter()
    process = subprocess.Popen(
        list(map(str, words)), stdout=subprocess.DEVNULL, env=os.environ | environment
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(map(str, words))}")
    return Cost(perf_counter() - started, usage.ru_maxrss / 1024)


def register(ranks: int, *words: object, output: Path) -> tuple[Cost, dict[str, Any]]:
    """Run `parareg register`, and return its cost and its summary."""
    cost = run("mpirun", "-n", ranks, "parareg", "register", *words, "-o", output, "--overwrite")
    return cost, json.loads((output / "summary.json").read_text())


def ask_worker(ranks: int, module: str, *words: object) -> Any:
    """The JSON that a module prints when it is run under mpirun with --worker."""
    launch = ["mpirun", "-n", ranks, sys.executable, "-m", "mpi4py", "-m", module, "--worker"]
    printed = subprocess.check_output(list(map(str, [*launch, *words])), env=dict(os.environ))
    return json.loads(printed)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row as soon as it is known."""
    print("\n|", " | ".join(header), "|\n|" + "---|" * len(header), flush=True)
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|", flush=True)
