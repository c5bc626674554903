"""parareg beside greedy, ANTs and demons: overlap, regularity, whole-process time and memory.

FOLDER holds NAME.nii.gz and NAME_labels.nii.gz for aligned images on one grid. The first name in
alphabetical order is the fixed image of every pair. A tool is greedy, ants, demons, or a preset
with any flags of register after it, such as 'default --jacobian-bounds 0.5 2'.
"""

import argparse
import shlex
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import TOOLS, Cost, print_table, register, run
from benchmarks.scores import Scores, labels_beside, score

PEERS = ("greedy", "ants", "demons")
Trials = dict[str, list[tuple[Scores, Cost]]]


def trial(tool: str, fixed: Path, moving: Path, cores: int, folder: Path) -> tuple[Scores, Cost]:
    """One tool on one pair. The memory is that of all its processes."""
    folder.mkdir(parents=True, exist_ok=True)
    field = folder / "displacement.nii.gz"
    if tool in PEERS:
        program = TOOLS / "with-peers", TOOLS / "benchmarks/peer.py"
        cost = run(*program, tool, fixed, moving, field, cores, OMP_NUM_THREADS=str(cores))
    else:
        flags = "--align=none", "--no-report", "--preset", *shlex.split(tool)
        cost, summary = register(cores, fixed, moving, *flags, output=folder)
        cost = cost._replace(peak_mb=cores * summary["peak_memory_mb"])
    return score(field, fixed, moving), cost


def row(tool: str, trials: Trials) -> list[object]:
    """Means over the pairs; but all the folds, and the extremes of J and of the memory."""
    scores, costs = (np.array(part) for part in zip(*trials[tool], strict=True))
    first = np.mean([cost.seconds for _, cost in next(iter(trials.values()))])
    seconds = float(costs[:, 0].mean())
    return [
        tool,
        *(f"{mean:.3f}" for mean in scores[:, :3].mean(axis=0)),
        int(scores[:, 3].sum()),
        f"{scores[:, 4].min():.3g} to {scores[:, 5].max():.3g}",
        seconds,
        f"{seconds / first:.2f}",
        round(costs[:, 1].max()),
    ]


def plot(trials: Trials, title: str, path: Path) -> None:
    """Overlap against time: each pair, and each tool's mean."""
    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.subplots()
    for index, (tool, found) in enumerate(trials.items()):
        points = np.array([(cost.seconds, scores.union) for scores, cost in found])
        axes.plot(*points.T, f"C{index}.", alpha=0.45)
        name = tool if tool in PEERS else f"parareg {tool}"
        axes.plot(*points.mean(axis=0), f"C{index}o", markersize=10, label=name)
    axes.set(xlabel="whole process, seconds", ylabel="Dice of the labels' union", xlim=(0, None))
    axes.set_title(f"{title}: each pair, and the means", parse_math=False)
    axes.grid(color="0.92")
    for text in figure.legend(loc="outside lower center", ncols=3, frameon=False).get_texts():
        text.set_parse_math(False)
    figure.savefig(path, dpi=100)


def main() -> None:
    """Run the tools in turn on each pair, so that all meet the same machine."""
    parser = argparse.ArgumentParser("tools/benchmark peers", description=__doc__)
    parser.add_argument("folder", metavar="FOLDER", type=Path)
    parser.add_argument("--tools", nargs="+", default=["greedy", "default", "fast"])
    parser.add_argument("--pairs", type=int, help="use only the first so many")
    parser.add_argument("--cores", type=int, default=2, help="our ranks, and the peers' threads")
    parser.add_argument("--plot", type=Path, help="draw overlap against time in this file")
    parser.add_argument("--keep", type=Path, help="keep the outputs in this folder")
    args = parser.parse_args()
    images = [path for path in sorted(args.folder.glob("*.nii.gz")) if "_labels" not in path.name]
    if len(images) < 2 or not all(labels_beside(image).exists() for image in images):
        parser.error(f"{args.folder} needs two or more NAME.nii.gz, each with NAME_labels.nii.gz")
    if set(args.tools) & set(PEERS):
        run(TOOLS / "with-peers", "-V")  # installing them is no part of their time
    trials: Trials = {tool: [] for tool in args.tools}
    with TemporaryDirectory() as scratch:
        for moving in images[1:][: args.pairs]:
            for index, tool in enumerate(trials):
                folder = Path(args.keep or scratch, f"{index}-{moving.name.split('.')[0]}")
                trials[tool].append(trial(tool, images[0], moving, args.cores, folder))
                scores, cost = trials[tool][-1]
                progress = f"Dice {scores.union:.3f} in {cost.seconds:.1f} s"
                print(f"{moving.name}, {tool}: {progress}", file=sys.stderr)
    header = ["Tool", "Dice, union", "Dice, per label", "sd log J", "Folds", "J", "Seconds"]
    print_table([*header, "Time ratio", "Peak MB"], (row(tool, trials) for tool in trials))
    if args.plot:
        plot(trials, args.folder.resolve().name, args.plot)


if __name__ == "__main__":
    main()
