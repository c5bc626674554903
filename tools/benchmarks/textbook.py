"""The textbook solver against our fastest settings, on the hands, to the same objective."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import data, print_table, register

TEXTBOOK = "--preconditioner spectral --time-steps 512"
FASTEST = "--optimizer lbfgs --precision single --levels 5 --tolerance 0.03 --cfl 1.7"


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("tools/benchmark textbook", description=__doc__)
    parser.add_argument("--ranks", type=int, default=1)
    ranks = parser.parse_args().ranks
    problem = data("hands/fixed.png"), data("hands/moving.png"), "--preset=paper", "--no-export"
    with TemporaryDirectory() as scratch:
        summaries = {
            flags: register(ranks, *problem, *flags.split(), output=Path(scratch))[1]
            for flags in (FASTEST, TEXTBOOK)
        }
    slowest = summaries[TEXTBOOK]["seconds"]["solve"]
    print_table(
        ["After `--preset paper`", "J/J₀", "Transport solves", "Solver seconds", "Gain"],
        (
            (
                f"`{flags}`",
                f"{summary['objective_rel']:.4f}",
                summary["pde_solves"],
                summary["seconds"]["solve"],
                round(slowest / summary["seconds"]["solve"]),
            )
            for flags, summary in summaries.items()
        ),
    )


if __name__ == "__main__":
    main()
