"""Generated pairs with a known fine deformation, registered in blocks at their full resolution.

A volume is an OME-Zarr, and a slide a tiled colour TIFF. Both repeat one periodic patch of specks,
which ripples of 1.5 voxels move.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
import tifffile
from scipy import ndimage

from benchmarks.harness import print_table, register
from benchmarks.large import new_store
from parareg.io.boxes import relative, tiling

_PATCH, _WAVELENGTH = {2: 2048, 3: 128}, {2: 64, 3: 32}
_TILE, _RIM = 512, 12  # The rim's counterpart may lie beyond the other image.


def patches(ndim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fixed and the moving patch, from 0 to 1, and the map in voxels along the array's axes."""
    noise = np.random.default_rng(0).standard_normal((_PATCH[ndim],) * ndim, "f4")
    layers = (ndimage.gaussian_filter(noise, width, mode="wrap") for width in (1.5, 8))
    specks = sum(layer / layer.std() for layer in layers) / 12 + 0.5
    cells = np.indices(noise.shape, "f4")
    steps = 1.5 * np.sin(np.roll(cells, 1, 0) * np.float32(2 * np.pi / _WAVELENGTH[ndim]))
    fixed = ndimage.map_coordinates(specks, cells + steps, mode="grid-wrap")
    return np.clip(fixed, 0, 1), np.clip(specks, 0, 1), steps


def write(path: Path, patch: np.ndarray, side: int) -> None:
    """The patch, repeated up to so many voxels a side."""
    shape = (side,) * patch.ndim
    if patch.ndim == 3:
        array = new_store(path, side)
        for box in tiling(shape, patch.shape):
            array[box] = (65535 * patch[relative(box, box)]).astype("u2")
        return
    colours = (255 * np.multiply.outer(patch, (1, 0.7, 0.85))).astype("u1")
    starts = (np.mod([s.start for s in box], len(patch)) for box in tiling(shape, [_TILE] * 2))
    tiles = (colours[row : row + _TILE, column : column + _TILE] for row, column in starts)
    tifffile.imwrite(path, tiles, shape=(*shape, 3), dtype="u1", tile=(_TILE,) * 2, bigtiff=True)


def mean_error(result: Path, steps: np.ndarray) -> float:
    """In voxels, over all but the rim."""
    total = count = 0.0
    with h5py.File(result, "r") as file:
        field = file["displacement"]
        to_cells, shape = np.linalg.inv(field.attrs["voxel_to_world"][:-1, :-1]), field.shape[1:]
        for box in tiling(shape, steps.shape[1:]):
            gaps = np.tensordot(to_cells, field[:, *box], 1) - steps[:, *relative(box, box)]
            own = relative(tuple(slice(_RIM, size - _RIM) for size in shape), box)
            inner = tuple(slice(max(side.start, 0), max(side.stop, 0)) for side in own)
            errors = np.linalg.norm(gaps, axis=0)[inner]
            total, count = total + errors.sum(), count + errors.size
    return total / count


def rows(args: argparse.Namespace) -> Iterator[list[object]]:
    """One for each size and number of ranks."""
    for ndim, sides, suffix in ((3, args.volumes, "zarr"), (2, args.slides, "tif")):
        *pair, steps = patches(ndim)
        for side, ranks in ((side, ranks) for side in sides for ranks in args.ranks):
            with TemporaryDirectory(dir=args.scratch) as folder:
                paths, out = (
                    [Path(folder, f"{name}.{suffix}") for name in "fm"],
                    Path(folder, "out"),
                )
                for path, patch in zip(paths, pair, strict=True):
                    write(path, patch, side)
                flags = "--align=none", "--resolution=1", f"--memory={args.memory}"
                cost, summary = register(ranks, *paths, *flags, output=out)
                last, voxels = summary["blocks"]["levels"][-1], side**ndim
                yield [
                    f"{side}{'²³'[ndim - 2]}",
                    ranks,
                    f"{last['blocks']} of {'x'.join(map(str, last['block_shape']))}",
                    mean_error(out / "result.h5", steps),
                    summary["jacobian"]["corner_folds"],
                    round(cost.seconds),
                    1e6 * cost.seconds / voxels,
                    round(cost.peak_mb),
                    *(ranks * summary["sent"][name] / voxels for name in ("bytes", "tile_bytes")),
                    sum(path.stat().st_size for path in out.iterdir()) / voxels,
                ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("tools/benchmark blocks", description=__doc__)
    parser.add_argument("--volumes", type=int, nargs="*", default=[238, 512], metavar="SIDE")
    parser.add_argument("--slides", type=int, nargs="*", default=[6324, 20000], metavar="SIDE")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2])
    parser.add_argument("--memory", type=float, default=2.0, help="GB per rank")
    parser.add_argument("--scratch", type=Path, help="a folder with room for 40 GB")
    header = ["Images", "Ranks", "Blocks", "Error, voxels", "Corner folds", "Seconds"]
    header += ["µs per voxel", "Largest rank's peak MB", "Bytes a voxel: sent", "of tiles"]
    header += ["of the result"]
    print_table(header, rows(parser.parse_args()))


if __name__ == "__main__":
    main()
