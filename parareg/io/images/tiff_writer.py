"""TIFF files: tifffile lays the pages out, and the ranks fill them one after another."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from parareg.io import units
from parareg.io.atomic import atomic_write, writing
from parareg.io.geometry import Calibration
from parareg.io.images.handler import Output, with_x_last
from parareg.io.source import ALPHA, PREMULTIPLIED, RGB, Legend, numbered
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import agreed, on_root

_LARGEST_CLASSIC = 2**32 - 2**25  # bytes of values; a larger file must be a BigTIFF
_EXTRA_SAMPLES = {ALPHA: "unassalpha", PREMULTIPLIED: "assocalpha"}


def write_tiff(output: Output, frames: Iterable[Iterable[Field]]) -> None:
    """Write frames that come as slabs along the file's slowest axis, one at a time. Collective."""
    path, comm, dtype, legend = output.path, output.comm, output.dtype, output.legend
    count, grid, voxel = output.frames, output.geometry.shape, output.geometry.calibration
    if output.geometry.kind == "medical":  # Its first axis, x, runs along the columns.
        grid, voxel = grid[::-1], Calibration(output.geometry.spacing[::-1], "mm")
    depth, height, width = [1, *grid][-3:]
    channels, samples = len(legend.channels) or 1, len(legend.samples) or 1
    sizes = dict(zip("TZCYXS", (count, depth, channels, height, width, samples), strict=True))
    settings = _settings(path, sizes, dtype, legend, voxel, output.frame_seconds)
    row = width * samples * dtype.itemsize
    with atomic_write(path, comm) as temporary:

        def lay_out() -> int:
            with writing(path):
                place = tifffile.imwrite(temporary, dtype=dtype, returnoffset=True, **settings)
            assert place is not None  # Uncompressed pages lie in one run.
            return place[0]

        offset = on_root(comm, lay_out)

        def store(slab: Field, time: int, first: int) -> None:
            planes, rows, _ = [slice(0, 1), *slab.layout.box][-3:]
            top = (first + planes.start, rows.start) if len(grid) == 3 else (0, first + rows.start)
            values = slab.values.reshape(channels, samples, *[1, *slab.layout.local_shape][-3:])
            with temporary.open("r+b") as file:
                for plane, channel in np.ndindex(values.shape[2], channels):
                    page = (time * depth + top[0] + plane) * channels + channel
                    file.seek(offset + (page * height + top[1]) * row)
                    pixels = np.moveaxis(values[channel, :, plane], 0, -1)
                    file.write(pixels.astype(dtype, copy=False).tobytes())

        for time, slabs in enumerate(frames):
            first = 0
            for given in slabs:
                slab = with_x_last(given, output.geometry)
                slab = slab.redistribute(Layout.slabs(comm, slab.layout.shape))
                # The ranks take turns, since a shared file system may not merge writes to a page.
                for turn in range(comm.size):
                    with agreed(comm), writing(path):
                        if turn == comm.rank and slab.values.size:
                            store(slab, time, first)
                first += slab.layout.shape[0]


def _settings(
    path: Path,
    sizes: dict[str, int],
    dtype: np.dtype[Any],
    legend: Legend,
    voxel: Calibration | None,
    frame_seconds: float | None,
) -> dict[str, Any]:
    """For tifffile: the source's dialect if it can hold the image, or else one that can."""
    axes = "".join(axis for axis, size in sizes.items() if size > 1)
    is_rgb = legend.samples[:3] == RGB
    is_large = np.prod(list(sizes.values()), dtype=float) * dtype.itemsize > _LARGEST_CLASSIC
    extras = [_EXTRA_SAMPLES.get(name, "unspecified") for name in legend.samples[1 + 2 * is_rgb :]]
    settings: dict[str, Any] = {
        "shape": [sizes[axis] for axis in axes],
        "photometric": "rgb" if is_rgb else "minisblack",
        "planarconfig": "contig" if legend.samples else None,
        "extrasamples": extras or None,
        "bigtiff": is_large,
        "ome": False,
        "metadata": {"axes": axes},
    }
    asks_ome = ".ome." in path.name.lower()
    if not (voxel or legend.channels or legend.dialect or sizes["T"] > 1 or asks_ome):
        return settings
    steps = dict(zip("XYZ", voxel.sizes[::-1], strict=False)) if voxel else {}
    unit = units.symbol(voxel.unit) if voxel else ""
    names = list(legend.channels) if legend.channels != numbered(sizes["C"]) else []
    suits_imagej = dtype.char in ("B" if is_rgb else "BHf") and not (extras or is_large)
    suits_ome = dtype.char in "bBhHiIfd" and not extras and (not unit or units.length_unit(unit))
    if suits_ome and (asks_ome or legend.dialect == "ome" or not suits_imagej):
        notes: dict[str, Any] = {"Channel": {"Name": names}} if names else {}
        notes |= {"TimeIncrement": frame_seconds} if sizes["T"] > 1 and frame_seconds else {}
        for axis, step in steps.items():
            notes |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": unit}
        return settings | {"ome": True, "metadata": {"axes": axes} | notes}
    notes = {"Labels": names * (sizes["T"] * sizes["Z"])} if names else {}
    notes |= {"finterval": frame_seconds} if sizes["T"] > 1 and frame_seconds else {}
    notes |= {"spacing": steps["Z"]} if "Z" in steps else {}
    if voxel:  # ImageJ's text is ASCII
        notes["unit"] = (
            unit.replace("µ", "u").replace("Å", "angstrom").encode("ascii", "ignore").decode()
        )
        settings |= {"resolution": (1 / steps["X"], 1 / steps["Y"]), "resolutionunit": "none"}
    return settings | {"imagej": suits_imagej, "metadata": {"axes": axes} | notes}
