"""A sweep of 16 runs on the 2D brains, on one rank and on more, from launch to exit."""

import argparse
import json
from itertools import permutations
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np

from benchmarks.harness import data, print_table, run

_RUNS = 16


def write_study(path: Path) -> None:
    """Ordered pairs of the brains with their labels, under the default options."""
    brains = sorted(data("nirep2d").absolute().glob("na??.nii.gz"))
    lines = []
    for pair in list(permutations(brains, 2))[:_RUNS]:
        lines.append("[[pairs]]")
        for side, image in zip(("fixed", "moving"), map(str, pair), strict=True):
            labels = image.removesuffix(".nii.gz") + "_labels.nii.gz"
            lines += [f"{side} = {json.dumps(image)}", f"{side}_labels = {json.dumps(labels)}"]
    path.write_text("\n".join(lines))


def fields_of(study: Path) -> np.ndarray:
    """All the displacements that a sweep found."""
    paths = sorted(study.with_suffix("").glob("*/displacement.nii.gz"))
    assert len(paths) == _RUNS
    return np.concatenate([nibabel.load(path).get_fdata().ravel() for path in paths])


def main() -> None:
    """Print the table. Of repeated sweeps, the fastest counts."""
    parser = argparse.ArgumentParser("tools/benchmark sweep", description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--repeats", type=int, default=1)
    args = parser.parse_args()
    seconds: dict[int, list[float]] = {ranks: [] for ranks in args.ranks}
    fields = {}
    for ranks in args.ranks * args.repeats:
        with TemporaryDirectory() as scratch:
            write_study(study := Path(scratch, "study.toml"))
            seconds[ranks].append(run("mpirun", "-n", ranks, "parareg", "sweep", study).seconds)
            fields[ranks] = fields_of(study)
    first = args.ranks[0]
    print_table(
        ["Ranks", "Seconds", "Gain", "Largest difference, mm"],
        (
            (n, min(own), min(seconds[first]) / min(own), np.abs(fields[n] - fields[first]).max())
            for n, own in seconds.items()
        ),
    )


if __name__ == "__main__":
    main()
