"""parareg beside greedy and ANTs on families of organs, from the linear stage to the field.

FOLDER holds FAMILY/CASE/ with fixed.* and moving.*, and either {fixed,moving}_labels.nii.gz or
{fixed,moving}_points.csv. Only the lung gets its masks. A tool is greedy, ants, ants-cc for
ANTs with cross-correlation, or a preset with any flags of register after it.
"""

import argparse
import shlex
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import SimpleITK as sitk

from benchmarks.harness import DATA, TOOLS, print_table, register, run
from benchmarks.scores import corner_folds, dice

_CORES = 2


def inputs_of(case: Path) -> tuple[list[Path], dict[str, Path]]:
    """The two images, and any masks by the names of their options."""
    masks = {f"{side}_mask": case / f"{side}_mask.nii.gz" for side in ("fixed", "moving")}
    pair = [next(case.glob(f"{side}.*")) for side in ("fixed", "moving")]
    return pair, masks if case.parent.name == "lung" else {}


def families_in(folder: Path, names: list[str], parser: argparse.ArgumentParser) -> list[Path]:
    """The folders of the named families, or of all."""
    families = [folder / name for name in names] or sorted(folder.glob("*/"))
    if not families or not all(map(Path.is_dir, families)):
        parser.error(f"{folder} lacks those families; set PARAREG_DATA, or give --folder")
    return families


def score_of(case: Path, field: sitk.Image) -> float:
    """The mean Dice over the labels, or the mean landmark error."""
    carry = sitk.DisplacementFieldTransform(sitk.Image(field))
    if (case / "fixed_points.csv").exists():
        start, end = (
            np.loadtxt(case / f"{side}_points.csv", delimiter=",", skiprows=1)
            for side in ("fixed", "moving")
        )
        moved = np.array(list(map(carry.TransformPoint, start.tolist())))
        return float(np.linalg.norm(moved - end, axis=1).mean())
    ours, theirs = (sitk.ReadImage(case / f"{s}_labels.nii.gz") for s in ("fixed", "moving"))
    moved = sitk.Resample(theirs, ours, carry, sitk.sitkNearestNeighbor)
    a, b, c = map(sitk.GetArrayFromImage, (ours, moved, theirs))
    names = set(np.unique(a)) & set(np.unique(c)) - {0}
    return float(np.mean([dice(a == name, b == name) for name in names]))


def trial(tool: str, case: Path) -> tuple[float, int, float]:
    """One tool's score, folds and seconds on one case."""
    pair, masks = inputs_of(case)
    with TemporaryDirectory() as scratch:
        field = Path(scratch, "displacement.nii.gz")
        if tool in ("greedy", "ants", "ants-cc"):
            program = TOOLS / "with-peers", TOOLS / "benchmarks/peer_pipeline.py", tool
            words = *pair, field, _CORES, masks.get("fixed_mask", "")
            cost = run(*program, *words, OMP_NUM_THREADS=str(_CORES))
        else:
            flags = [
                "--no-report",
                *(f"--{n.replace('_', '-')}={path}" for n, path in masks.items()),
            ]
            flags += ["--preset", *shlex.split(tool)]
            cost, _ = register(_CORES, *pair, *flags, output=field.parent)
        found = sitk.ReadImage(field, sitk.sitkVectorFloat64)
    return score_of(case, found), corner_folds(found), cost.seconds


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
    families = families_in(args.folder, args.families, parser)
    run(TOOLS / "with-peers", "-V")  # installing the peers is no part of their time
    header = ["Family", "Tool", "Dice, or error", "Corner folds", "Seconds", "Time ratio"]
    print_table(header, rows(families, args.tools))


if __name__ == "__main__":
    main()
