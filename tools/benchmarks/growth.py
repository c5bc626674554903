"""How the time and the memory of a run grow with a generated pair that is solved on every voxel."""

import argparse
from collections.abc import Iterator
from math import log2, prod
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import print_table, register
from parareg.settings.options import choose
from parareg.settings.request import Request
from parareg.solve import memory


def write_ball(path: Path, side: int, bend: float) -> None:
    """A textured ball, bent by up to a share of the side."""
    x, y, z = np.ix_(*[np.linspace(-1, 1, side, dtype="f")] * 3)
    x, y, z = (a + np.float32(2 * bend) * np.sin(3 * b) for a, b in ((x, y), (y, z), (z, x)))
    texture = sum(np.sin(k * x) * np.sin(k * y + 1) * np.sin(k * z + 2) for k in (9, 31))
    inside = np.clip((0.7 - np.sqrt(x * x + y * y + z * z)) * side / 4, 0, 1)
    np.save(path, inside * (0.6 + 0.2 * texture))


def rows(sides: list[int], ranks: int, gigabytes: float) -> Iterator[tuple[object, ...]]:
    """The model is for the run's own grids and time steps, within the budget."""
    settings = choose(Request.of({}), 3)
    for side in sides:
        with TemporaryDirectory() as scratch:
            pair = Path(scratch, "fixed.npy"), Path(scratch, "moving.npy")
            for path, bend in zip(pair, (0.02, 0), strict=True):
                write_ball(path, side, bend)
            flags = "--align=none", "--resolution=1", "--no-report", f"--memory={gigabytes / ranks}"
            cost, summary = register(ranks, *pair, *flags, output=Path(scratch, "out"))
        stage, wide = (prod(summary[name]) for name in ("stage_shape", "solve_shape"))
        blocks = memory.working_blocks(3, settings) + 6 * summary["most_time_steps"]
        solving = 4 * blocks * stage + memory.beside_bytes(wide, 2 * side**3, 3, 4)
        model = min(ranks * memory.START_UP_BYTES + solving, gigabytes * 1e9)
        rate = 1e9 * summary["seconds"]["solve"] / (stage * log2(stage))
        shape, peak = "x".join(map(str, summary["stage_shape"])), summary["peak_memory_mb"] * 2**20
        yield f"{side}³", shape, cost.seconds, rate, round(ranks * peak / 1e6), round(model / 1e6)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("tools/benchmark growth", description=__doc__)
    parser.add_argument("sides", type=int, nargs="*", default=[64, 128, 192, 320])
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--memory", type=float, default=14, help="GB in all")
    args = parser.parse_args()
    header = [
        "Images",
        "Finest stage",
        "Seconds",
        "Solve, ns per N log₂ N",
        "Peak MB",
        "Model's MB",
    ]
    print_table(header, rows(args.sides, args.ranks, args.memory))


if __name__ == "__main__":
    main()
