"""Usage: scaling.py strong|weak DIR SIDE, under a launcher; then scaling.py table DIR.

Strong scaling registers a cube of SIDE voxels on any ranks. Weak scaling gives each rank about
that much. Iterations and time steps are fixed, so the work per voxel and solve is the same.
"""

import json
import sys
from math import prod
from pathlib import Path

import numpy as np
from mpi4py import MPI

import parareg
from parareg.io.export import write_image
from parareg.io.geometry import Geometry
from parareg.spectral.decomposition import nearest_fast_size
from parareg.spectral.field import Field, Layout

SETTINGS = {
    "preset": "paper",
    "optimizer": "lbfgs",
    "precision": "single",
    "max_iterations": 4,
    "tolerance": 0,
    "time_steps": 16,
    "no_export": True,
}
ACTIVITIES = ("solve", "transforms", "exchanges", "reductions", "files")


def write_waves(path: Path, shape: tuple[int, ...], voxels: float) -> None:
    """A smooth pattern, bent by up to `voxels`. Each rank makes only its own block."""
    layout = Layout.balanced(MPI.COMM_WORLD, shape)
    steps = [np.float32(2 * np.pi / side) for side in shape]
    x, y, z = (i.astype("f") * h for i, h in zip(np.ix_(*layout.indices()), steps, strict=True))
    values = np.sin(3 * (x + voxels * steps[0] * np.sin(y))) * np.cos(2 * y) * np.cos(2 * z)
    write_image(path, Field(layout, values), Geometry(shape, np.eye(4)))


def measure(kind: str, folder: Path, side: int) -> None:
    """Register one made-up pair on all ranks."""
    ranks = MPI.COMM_WORLD.size
    factors = MPI.Compute_dims(ranks if kind == "weak" else 1, 3)
    shape = tuple(nearest_fast_size(side * factor) for factor in factors)
    run = folder / f"{kind}-{ranks:05d}"
    run.mkdir(parents=True, exist_ok=True)
    paths = run / "fixed.h5", run / "moving.h5"
    for path, voxels in zip(paths, (1.0, 0.0), strict=True):
        write_waves(path, shape, voxels)
    parareg.register(*paths, output=run, overwrite=True, **SETTINGS)


def tabulate(folder: Path) -> None:
    """Write scaling.csv. Efficiency is voxels solved per rank and second, over the first run's."""
    lines = ["kind,ranks,shape,efficiency,peak_memory_mb," + ",".join(ACTIVITIES)]
    first: dict[str, float] = {}
    for path in sorted(folder.glob("*-*/summary.json")):
        kind, run = path.parent.name.split("-")[0], json.loads(path.read_text())
        speed = prod(run["shape"]) * run["pde_solves"] / (run["ranks"] * run["seconds"]["solve"])
        cells = [kind, run["ranks"], "x".join(map(str, run["shape"]))]
        cells += [f"{speed / first.setdefault(kind, speed):.2f}", round(run["peak_memory_mb"])]
        cells += [f"{run['seconds'][name]:.3g}" for name in ACTIVITIES]
        lines.append(",".join(map(str, cells)))
    (folder / "scaling.csv").write_text("\n".join(lines) + "\n")
    print(*lines, sep="\n")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["table", folder]:
            tabulate(Path(folder))
        case ["strong" | "weak" as kind, folder, side] if side.isdigit():
            measure(kind, Path(folder), int(side))
        case _:
            sys.exit(__doc__)
