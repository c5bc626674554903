"""A generated OME-Zarr pair, registered and carried at full resolution: time and memory."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import zarr

from benchmarks.harness import print_table, register, run

_CHUNK, _BEND = 64, 0.015  # the bend is a share of the side
_MOST_MB = 1500


def scene(side: int, planes: slice, bend: float) -> np.ndarray:
    """Some planes of a textured ball, with each axis bent along the next."""
    line = (np.arange(side, dtype="f") + 0.5) / side - 0.5
    z, y, x = np.ix_(line[planes], line, line)
    z, y, x = (a + bend * np.sin(2 * np.pi * b) for a, b in ((z, x), (y, z), (x, y)))
    texture = sum(
        np.sin(k * a) * np.sin(1.3 * k * b) for k, a, b in ((40, z, y), (55, y, x), (70, x, z))
    )
    ball = np.clip((0.42**2 - z * z - y * y - x * x) * 150, 0, 1)
    return (ball * (30000 + 8000 * texture)).astype("u2")


def new_store(path: Path, side: int) -> zarr.Array:
    """One level of 16-bit values, so that the coarse level has to be made while reading."""
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [2, 2, 2]}]}
    stated = {"multiscales": [{"version": "0.4", "axes": axes, "datasets": [level]}]}
    group = zarr.open_group(path, mode="w", zarr_format=2, attributes=stated)
    return group.create_array("0", shape=(side,) * 3, chunks=(_CHUNK,) * 3, dtype="u2")


def write(path: Path, side: int, bend: float) -> None:
    """The scene, as such a store."""
    array = new_store(path, side)
    for start in range(0, side, _CHUNK):
        planes = [scene(side, slice(z, z + 4), bend) for z in range(start, start + _CHUNK, 4)]
        array[start : start + _CHUNK] = np.concatenate(planes)


def difference(first: Path, second: Path) -> float:
    """The root mean square, over every eighth plane."""
    a, b = (zarr.open_array(path / "0", mode="r") for path in (first, second))
    rows = (slice(start, start + _CHUNK, 8) for start in range(0, a.shape[0], _CHUNK))
    return float(np.sqrt(np.mean([np.square(a[r].astype("f") - b[r]).mean() for r in rows])))


def main() -> None:
    """Print the table, and fail if a rank took too much memory."""
    parser = argparse.ArgumentParser("tools/benchmark large", description=__doc__)
    parser.add_argument("--side", type=int, default=768)
    parser.add_argument("--ranks", type=int, default=4)
    parser.add_argument("--preset", default="default")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        fixed, moving, warped, out = (
            Path(folder, n) for n in ("f.zarr", "m.zarr", "w.zarr", "out")
        )
        write(fixed, args.side, 0)
        write(moving, args.side, _BEND)
        solve, summary = register(args.ranks, fixed, moving, "--preset", args.preset, output=out)
        carry = run("mpirun", "-n", args.ranks, "parareg", "apply", out, moving, "-o", warped)
        rows = [
            (
                "register",
                "x".join(map(str, summary["shape"])),
                round(solve.seconds),
                round(solve.peak_mb),
            ),
            ("apply", f"{args.side}³", round(carry.seconds), round(carry.peak_mb)),
        ]
        print_table(["Command", "Grid", "Seconds", "Largest rank's peak MB"], rows)
        before, after = difference(fixed, moving), difference(fixed, warped)
        print(f"\nRMS difference at full resolution: {before:.0f} before, {after:.0f} after")
    if max(solve.peak_mb, carry.peak_mb) > _MOST_MB:
        raise SystemExit(f"a rank took more than {_MOST_MB} MB")


if __name__ == "__main__":
    main()
