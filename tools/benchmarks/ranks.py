"""How time and memory divide across ranks. Further flags go to register."""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.harness import print_table, register, run

_START_UP = "import parareg.cli.register, parareg.io.images.nifti"


@contextmanager
def busy(wanted: bool) -> Iterator[None]:
    """Keep one core busy meanwhile, if that is wanted."""
    with subprocess.Popen([sys.executable, "-c", f"while {wanted}: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def main() -> None:
    """Print the table. Each time is the median of the repeated runs."""
    parser = argparse.ArgumentParser("tools/benchmark ranks", description=__doc__)
    parser.add_argument("fixed")
    parser.add_argument("moving")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--busy", action="store_true", help="beside one busy process")
    args, flags = parser.parse_known_args()
    found: dict[int, list[dict]] = {ranks: [] for ranks in args.ranks}
    with TemporaryDirectory() as scratch, busy(args.busy):
        for ranks in args.ranks * args.repeats:
            cost, summary = register(ranks, args.fixed, args.moving, *flags, output=Path(scratch))
            summary["seconds"]["total"] = cost.seconds
            found[ranks].append(summary)
    rows = []
    for ranks, summaries in found.items():
        times = [summary["seconds"] for summary in summaries]
        seconds = {part: median(each[part] for each in times) for part in times[0]}
        peak = max(summary["peak_memory_mb"] for summary in summaries)
        idle = run("mpirun", "-n", ranks, "python", "-c", _START_UP).peak_mb
        rows.append((ranks, seconds, round(peak - idle), round(idle)))
    _, first, first_memory, _ = rows[0]
    header = ["Ranks", "Solve, s", "Gain", "Process, s", "Gain", "Exchanges, s", "Start-up MB"]
    print_table(
        [*header, "MB above it, largest rank", "Share"],
        (
            (
                ranks,
                seconds["solve"],
                first["solve"] / seconds["solve"],
                seconds["total"],
                first["total"] / seconds["total"],
                seconds["exchanges"],
                idle,
                memory,
                memory / first_memory,
            )
            for ranks, seconds, memory, idle in rows
        ),
    )


if __name__ == "__main__":
    main()
