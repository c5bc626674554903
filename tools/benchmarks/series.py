"""A generated series with known motion and fading contrast. Further flags go to both commands."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import ndimage

import parareg
from benchmarks.harness import print_table, run


def generate(folder: Path, shape: list[int], count: int) -> tuple[list[Path], list, np.ndarray]:
    """Frames of a textured ball that beats and sways, their true displacements, and the ball."""
    random, cells = np.random.default_rng(0), np.indices(shape, float)
    centred = (cells.T / shape - 0.5).T
    squares = (centred**2).sum(axis=0)
    texture = ndimage.gaussian_filter(random.normal(size=shape), 2)
    ball = ndimage.gaussian_filter(1.0 * (squares < 0.38**2), 1)
    beat = 0.25 * shape[0] * centred * np.exp(-squares / 0.04)
    sway = 0.02 * shape[0] * np.cos(5 * centred[::-1])
    paths, truths = [folder / f"{k}.npy" for k in range(count)], []
    for k, path in enumerate(paths):
        truths.append(np.sin(np.pi * k / count) * beat + np.sin(2 * np.pi * k / count) * sway)
        origins = cells
        for _ in range(15):  # the inverse of the true map, by its fixed point
            steps = [
                ndimage.map_coordinates(u, origins, order=1, mode="nearest") for u in truths[k]
            ]
            origins = cells - steps
        fade = 1 - 0.6 * k / count
        still = ball * (0.3 + 0.3 * fade + 0.15 * fade * texture / texture.std())
        frame = ndimage.map_coordinates(still, origins) + random.normal(0, 0.005, shape)
        np.save(path, frame.astype("f"))
    return paths, truths, ball > 0.99


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("tools/benchmark series", description=__doc__)
    parser.add_argument("--shape", type=int, nargs="+", default=[128, 128])
    parser.add_argument("--frames", type=int, default=12)
    ways = ["series", "chain", "pairs", "pairs-without-reports"]
    parser.add_argument("--ways", nargs="+", choices=ways, default=ways)
    args, flags = parser.parse_known_args()
    with TemporaryDirectory() as scratch:
        paths, truths, inside = generate(Path(scratch), args.shape, args.frames)

        def row(way: str) -> tuple[object, ...]:
            out = Path(scratch, way)
            folders = [out / f"{k:04}" for k in range(1, args.frames)]
            own = {"chain": ["--chain"], "pairs-without-reports": ["--no-report"]}.get(way, [])
            commands = [("series", *paths, "--reference=0", "-o", out)]
            if way.startswith("pairs"):
                pairs = zip(paths[1:], folders, strict=True)
                commands = [("register", paths[0], path, "-o", to) for path, to in pairs]
            seconds = sum(run("parareg", *words, *own, *flags).seconds for words in commands)
            errors = [
                np.linalg.norm(parareg.load(folder).displacement - truth, axis=0)[inside].mean()
                for folder, truth in zip(folders, truths[1:], strict=True)
            ]
            return way, seconds, float(np.mean(errors)), float(np.max(errors))

        largest = max(np.linalg.norm(truth, axis=0)[inside].max() for truth in truths)
        print(f"{args.frames} frames of {args.shape}, which move by up to {largest:.1f} voxels")
        print_table(["Way", "Seconds", "Mean error, voxels", "Worst frame's"], map(row, args.ways))


if __name__ == "__main__":
    main()
