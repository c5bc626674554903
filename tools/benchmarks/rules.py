"""What each rule of the method earns, and how a constant does on a family that did not choose it.

By default, each rule is switched off in turn. With --vary, constants of `settings.tuning` take
other values, and each family is scored at the value that serves the other families best.
"""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from importlib import import_module
from math import inf
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import parareg
from benchmarks.cases import families_in, inputs_of, score_of
from benchmarks.harness import DATA, print_table

Changes = dict[str, Any]
_LEVEL = 0.005, 0.03  # So much Dice counts as this share of an error does.


def _unshrunk(_: object, linear: np.ndarray, *__: object, **___: object) -> np.ndarray:
    return linear


RULES: dict[str, Changes] = {
    "the prior on stretching": {"linear.SCALE_COST": 0.0, "linear.SHAPE_COST": 0.0},
    "the discount of a plane's outline": {"linear.RIM_CELLS": inf},
    "shrinking a fit that starts worse": {"parareg.linear.aligned.shrunk": _unshrunk},
    "the weight of counterparts": {"stages.COUNTERPART_POWER": 0},
    "the longer reach of coarse levels": {
        "solver.WINDOW_GROWTH": 0,
        "stages.GRADUATION": {2: 0, 3: 0},
    },
    "stiffness from held-out detail": {"stages.CAUTION": 0.0},
    "stiffness from faint noise": {"stages.FAINT_RATIO": {2: inf, 3: inf}},
    "stiffness from the mismatch": {"stages.NOISY_RATIO": {2: inf, 3: inf}},
    "ending the refinement": {"stages.FINE_CELLS": {2: inf, 3: inf}},
}


def scored(case: Path, changes: Changes) -> float:
    """One case's Dice or error on one rank, under some changes to the constants."""
    with ExitStack() as changed:
        for name, value in changes.items():
            path = name if name.startswith("parareg.") else f"parareg.settings.tuning.{name}"
            changed.enter_context(patch(path, value))
        pair, masks = inputs_of(case)
        result = parareg.register(*pair, quiet=True, **masks)
    return score_of(case, result.image("displacement", kind="SimpleITK"))


def times(name: str, factor: float) -> Changes:
    """A constant, such as stages.CAUTION, times a factor."""
    module, constant = name.split(".")
    value = getattr(import_module(f"parareg.settings.tuning.{module}"), constant)
    if isinstance(value, dict):
        return {name: {key: factor * each for key, each in value.items()}}
    return {name: factor * value}


def held_out(means: np.ndarray, are_errors: np.ndarray) -> np.ndarray:
    """For each family's column of (variant, family) scores, the variant that the others choose."""
    gains = np.where(are_errors, -np.log(means) / _LEVEL[1], means / _LEVEL[0])
    return (gains.sum(axis=1, keepdims=True) - gains).argmax(axis=0)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("tools/benchmark rules", description=__doc__)
    parser.add_argument("families", metavar="FAMILY", nargs="*", help="by default all")
    parser.add_argument("--folder", type=Path, default=DATA / "cases")
    parser.add_argument("--vary", nargs="+", metavar="FILE.CONSTANT", default=[])
    parser.add_argument("--factors", nargs="+", type=float, default=[0.67, 1.5])
    args = parser.parse_args()
    families = families_in(args.folder, args.families, parser)
    cases = [case for family in families for case in sorted(family.iterdir())]
    are_errors = np.array([any(family.glob("*/fixed_points.csv")) for family in families])
    with get_context("spawn").Pool() as pool:

        def means(changes: Changes) -> np.ndarray:
            scores = np.array(pool.starmap(scored, [(case, changes) for case in cases], 1))
            return np.array([scores[[c.parent == f for c in cases]].mean() for f in families])

        def rows() -> Iterator[list[str]]:
            yield ["The defaults", *(f"{each:.3f}" for each in usual)]
            for rule, changes in () if args.vary else RULES.items():
                yield [f"Without {rule}", *(f"{each:.3f}" for each in means(changes))]
            for name in args.vary:
                found = np.array([usual, *(means(times(name, each)) for each in args.factors)])
                chosen, factors = held_out(found, are_errors), [1, *args.factors]
                yield [
                    name,
                    *(f"{found[v, i]:.3f} (×{factors[v]:g})" for i, v in enumerate(chosen)),
                ]

        usual = means({})
        print_table(["", *(f"`{family.name}`" for family in families)], rows())


if __name__ == "__main__":
    main()
