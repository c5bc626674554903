"""The template of six brains: its time, and how well they meet in it. Further flags go to it."""

import argparse
import json
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np

import parareg
from benchmarks.harness import TOOLS, data, print_table, run

_LAST_GREY_LABEL = 32


def agreement(labels: list[np.ndarray]) -> float:
    """The mean Dice of the grey matter, over all pairs of subjects."""
    grey = [(each > 0) & (each <= _LAST_GREY_LABEL) for each in labels]
    pairs = combinations(grey, 2)
    return float(np.mean([2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs]))


def ours(paths: list[Path], ranks: int, flags: list[str]) -> tuple[object, ...]:
    """A row for parareg."""
    with TemporaryDirectory() as out:
        cost = run("mpirun", "-n", ranks, "parareg", "template", *paths, "-o", out, *flags)
        results = [parareg.load(f"{out}/{index:04}") for index in range(len(paths))]
        labels = [
            result.warp(str(path).replace(".nii", "_labels.nii"), labels=True)
            for result, path in zip(results, paths, strict=True)
        ]
        folds = sum(result.summary["jacobian"]["folds"] for result in results)
    return "parareg", ranks, cost.seconds, agreement(labels), folds, round(cost.peak_mb)


def ants(paths: list[Path], metric: str, threads: int) -> tuple[object, ...]:
    """A row for ANTsPy, whose time leaves out its start-up."""
    with TemporaryDirectory() as out:
        script = TOOLS / "benchmarks" / "peer_template.py"
        cost = run(TOOLS / "with-peers", script, out, metric, threads, *paths)
        seconds = json.loads(Path(out, "seconds.json").read_text())
        labels = [nibabel.load(f"{out}/{index}.nii").get_fdata() for index in range(len(paths))]
    return f"ANTsPy, {metric}", threads, seconds, agreement(labels), "", round(cost.peak_mb)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("tools/benchmark template", description=__doc__)
    parser.add_argument("cohort", choices=["nirep2d", "nirep3d"])
    parser.add_argument("--ranks", type=int, nargs="*", default=[1, 2])
    parser.add_argument("--ants", nargs="*", choices=["default", "cc"], default=[])
    parser.add_argument("--threads", type=int, default=2, help="of ANTsPy")
    args, flags = parser.parse_known_args()
    paths = sorted(data(args.cohort).glob("na??.nii.gz"))

    def rows() -> Iterator[tuple[object, ...]]:
        yield from (ours(paths, ranks, flags) for ranks in args.ranks)
        yield from (ants(paths, metric, args.threads) for metric in args.ants)

    print_table(["Tool", "Cores", "Seconds", "Pairwise Dice", "Folds", "Peak MB"], rows())


if __name__ == "__main__":
    main()
