"""Each of six brains, labelled from the other five. Further flags go to `parareg segment`."""

import argparse
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel
import numpy as np

import parareg
from benchmarks.harness import TOOLS, data, print_table, run

_LAST_GREY_LABEL = 32


def labels_of(image: Path) -> Path:
    """The file of a brain's labels."""
    return image.with_name(image.name.replace(".nii", "_labels.nii"))


def voxels(path: Path) -> np.ndarray:
    """Labels as whole numbers."""
    return np.asarray(nibabel.load(path).dataobj).squeeze().astype(np.uint8)


def mean_dice(found: np.ndarray, truth: np.ndarray) -> float:
    """Over the grey-matter regions that the truth has."""
    both, own, wanted = (
        np.bincount(each.ravel(), minlength=256)[1 : _LAST_GREY_LABEL + 1]
        for each in (found[found == truth], found, truth)
    )
    return float(np.mean(2 * both[wanted > 0] / (own + wanted)[wanted > 0]))


def plain_vote(carried: list[np.ndarray]) -> np.ndarray:
    """The most frequent label. A tie goes to the earlier atlas."""
    support = [sum((one == other).astype(np.uint8) for other in carried) for one in carried]
    return np.choose(np.argmax(support, axis=0), carried)


def scores(target: Path, carried: list[np.ndarray], fused: np.ndarray) -> list[float]:
    """The Dice of one atlas on average, of the vote, and of the fusion."""
    dice = partial(mean_dice, truth=voxels(labels_of(target)))
    return [float(np.mean(list(map(dice, carried)))), dice(plain_vote(carried)), dice(fused)]


def ours(ranks: int, flags: list[str], target: Path, atlases: list[Path], out: Path) -> list[float]:
    """The seconds of the whole command, and the scores."""
    words = [word for each in atlases for word in ("--atlas", each, labels_of(each))]
    cost = run("mpirun", "-n", ranks, "parareg", "segment", target, *words, "-o", out, *flags)
    carried = [
        parareg.load(out / f"{index:04}").warp(labels_of(each), labels=True).astype(np.uint8)
        for index, each in enumerate(atlases)
    ]
    return [cost.seconds, *scores(target, carried, voxels(out / "labels.nii.gz"))]


def ants(threads: int, metric: str, target: Path, atlases: list[Path], out: Path) -> list[float]:
    """The same for ANTsPy, whose time leaves out its start-up."""
    out.mkdir(parents=True, exist_ok=True)
    script = TOOLS / "benchmarks" / "peer_segment.py"
    run(TOOLS / "with-peers", script, out, metric, threads, target, *atlases)
    carried = [voxels(out / f"{index}.nii") for index in range(len(atlases))]
    seconds = json.loads((out / "seconds.json").read_text())
    return [seconds, *scores(target, carried, voxels(out / "labels.nii"))]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("tools/benchmark segment", description=__doc__)
    parser.add_argument("cohort", choices=["nirep2d", "nirep3d"])
    parser.add_argument("--ranks", type=int, nargs="*", default=[2])
    parser.add_argument("--ants", nargs="*", choices=["default", "cc"], default=[])
    parser.add_argument("--threads", type=int, default=2, help="of ANTsPy")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the outputs in this folder")
    args, flags = parser.parse_known_args()
    paths = sorted(data(args.cohort).glob("na??.nii.gz"))
    tools = [("parareg", ranks, partial(ours, ranks, flags)) for ranks in args.ranks]
    tools += [(f"ANTsPy, {m}", args.threads, partial(ants, args.threads, m)) for m in args.ants]

    def rows(folder: Path) -> Iterator[tuple[object, ...]]:
        for tool, cores, segment in tools:
            own, found = folder / f"{tool.replace(', ', '-')}-{cores}", []
            for target in paths:
                name, atlases = target.name[:4], [each for each in paths if each != target]
                found.append(segment(target, atlases, own / name))
                yield tool, cores, name, *found[-1]
            yield tool, cores, "mean", *np.mean(found, axis=0).tolist()

    with TemporaryDirectory() as scratch:
        header = ["Tool", "Cores", "Brain", "Seconds", "One atlas", "Plain vote", "Fused"]
        print_table(header, rows(args.keep or Path(scratch)))


if __name__ == "__main__":
    main()
