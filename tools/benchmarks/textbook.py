"""The textbook solver against our fastest settings, on the hands, on one rank.

Ours runs to its end. The textbook is stopped once it is within 1% of that objective, unless it
is given --to-the-end, which takes most of an hour.
"""

import argparse
from contextlib import suppress
from typing import Any

import parareg
from benchmarks.harness import data, print_table
from parareg.solve.state import Iteration

TEXTBOOK = {"preconditioner": "spectral", "time_steps": 512}
FASTEST = {"optimizer": "lbfgs", "precision": "single", "levels": 6, "tolerance": 0.05, "cfl": 1.7}


def last_iteration(options: dict[str, Any], enough: float = 0) -> Iteration:
    """Solve until the relative objective is `enough`, or to the end."""
    rows: list[Iteration] = []
    with suppress(parareg.StoppedError):
        parareg.register(
            data("hands/fixed.png"),
            data("hands/moving.png"),
            preset="paper",
            callback=rows.append,
            stop=lambda: rows[-1].objective_rel <= enough,
            **options,
        )
    return rows[-1]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("tools/benchmark textbook", description=__doc__)
    parser.add_argument("--to-the-end", action="store_true")
    margin = 0 if parser.parse_args().to_the_end else 1.01
    ours = last_iteration(FASTEST)
    textbook = last_iteration(TEXTBOOK, margin * ours.objective_rel)
    print_table(
        ["Settings", "J/J₀", "Transport solves", "Solver seconds", "Gain"],
        (
            (
                name,
                f"{row.objective_rel:.4f}",
                row.pde_solves,
                row.seconds,
                round(textbook.seconds / row.seconds),
            )
            for name, row in (("textbook", textbook), ("fastest", ours))
        ),
    )


if __name__ == "__main__":
    main()
