"""parareg beside greedy and ANTs on families of organs, from the linear stage to the field.

FOLDER holds FAMILY/CASE/ with fixed.* and moving.*, and either {fixed,moving}_labels.nii.gz or
{fixed,moving}_points.csv. Only the lung gets its masks. A tool is greedy, ants, or a preset with
any flags of register after it.
"""

import argparse
import shlex
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import SimpleITK as sitk

from benchmarks.harness import DATA, TOOLS, print_table, register, run
from benchmarks.scores import dice, jacobian_of

_CORES = 2


def judged(case: Path, displacement: Path) -> tuple[float, int]:
    """The mean Dice over the labels, or the mean landmark error; and the folds."""
    field = sitk.ReadImage(displacement, sitk.sitkVectorFloat64)
    folds = int((jacobian_of(field) <= 0).sum())
    carry = sitk.DisplacementFieldTransform(field)
    if (case / "fixed_points.csv").exists():
        start, end = (
            np.loadtxt(case / f"{side}_points.csv", delimiter=",", skiprows=1)
            for side in ("fixed", "moving")
        )
        moved = np.array(list(map(carry.TransformPoint, start.tolist())))
        return float(np.linalg.norm(moved - end, axis=1).mean()), folds
    ours, theirs = (sitk.ReadImage(case / f"{s}_labels.nii.gz") for s in ("fixed", "moving"))
    moved = sitk.Resample(theirs, ours, carry, sitk.sitkNearestNeighbor)
    a, b, c = map(sitk.GetArrayFromImage, (ours, moved, theirs))
    names = set(np.unique(a)) & set(np.unique(c)) - {0}
    return float(np.mean([dice(a == name, b == name) for name in names])), folds


def trial(tool: str, case: Path) -> tuple[float, int, float]:
    """One tool's score, folds and seconds on one case."""
    pair = [next(case.glob(f"{side}.*")) for side in ("fixed", "moving")]
    masks = {side: case / f"{side}_mask.nii.gz" for side in ("fixed", "moving")}
    masks = masks if case.parent.name == "lung" else {}
    with TemporaryDirectory() as scratch:
        field = Path(scratch, "displacement.nii.gz")
        if tool in ("greedy", "ants"):
            program = TOOLS / "with-peers", TOOLS / "benchmarks/peer_pipeline.py", tool
            words = *pair, field, _CORES, masks.get("fixed", "")
            cost = run(*program, *words, OMP_NUM_THREADS=str(_CORES))
        else:
            flags = ["--no-report", *(f"--{side}-mask={path}" for side, path in masks.items())]
            flags += ["--preset", *shlex.split(tool)]
            cost, _ = register(_CORES, *pair, *flags, output=field.parent)
        return (*judged(case, field), cost.seconds)


def rows(families: list[Path], tools: list[str]) -> Iterator[list[object]]:
    """A row per family and tool. The tools take turns on each case."""
    for family in families:
        found = np.array([[trial(t, case) for t in tools] for case in sorted(family.iterdir())])
        scores, _, seconds = found.mean(axis=0).T
        for tool, score, folds, time in zip(
            tools, scores, found[..., 1].sum(0), seconds, strict=True
        ):
            yield [family.name, tool, f"{score:.3f}", int(folds), time, f"{time / seconds[0]:.2f}"]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("tools/benchmark cases", description=__doc__)
    parser.add_argument("families", metavar="FAMILY", nargs="*", help="by default all")
    parser.add_argument("--folder", type=Path, default=DATA / "cases")
    parser.add_argument("--tools", nargs="+", default=["greedy", "ants", "default"])
    args = parser.parse_args()
    families = [args.folder / name for name in args.families] or sorted(args.folder.glob("*/"))
    if not families or not all(map(Path.is_dir, families)):
        parser.error(f"{args.folder} lacks those families; set PARAREG_DATA, or give --folder")
    run(TOOLS / "with-peers", "-V")  # installing the peers is no part of their time
    header = ["Family", "Tool", "Dice, or error", "Folds", "Seconds", "Time ratio"]
    print_table(header, rows(families, args.tools))


if __name__ == "__main__":
    main()
