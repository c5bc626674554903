"""How well the inverse field undoes the map, when ITK interpolates both linearly.

The figure is the mean over the fixed brain, in units of the voxel's smallest side.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import SimpleITK as sitk

from benchmarks.harness import data, print_table, register

_COARSE = 2, 3, 4  # makes voxels of 4x6x8 mm


def round_trip(pair: list[sitk.Image], folder: Path) -> float:
    """The mean distance from each voxel of the fixed brain to where both fields take it."""
    paths = [folder / "fixed.nii", folder / "moving.nii"]
    for image, path in zip(pair, paths, strict=True):
        sitk.WriteImage(image, path)
    register(2, *paths, "--no-report", output=folder / "out")
    there, back = (
        sitk.ReadImage(folder / f"out/{name}.nii.gz", sitk.sitkVectorFloat64)
        for name in ("displacement", "inverse_displacement")
    )
    returned = sitk.Resample(back, there, sitk.DisplacementFieldTransform(sitk.Image(there)))
    gaps = np.linalg.norm(sitk.GetArrayFromImage(there + returned), axis=-1)
    return float(gaps[sitk.GetArrayFromImage(pair[0]) > 0].mean() / min(there.GetSpacing()))


def main() -> None:
    """Print the table."""
    argparse.ArgumentParser("tools/benchmark inverse", description=__doc__).parse_args()
    fixed, *others = map(sitk.ReadImage, sorted(data("nirep3d").glob("na??.nii.gz")))
    rows = []
    with TemporaryDirectory() as scratch:
        for bins in ((1, 1, 1), _COARSE):
            pairs = [[sitk.BinShrink(each, bins) for each in (fixed, other)] for other in others]
            gaps = [round_trip(pair, Path(scratch)) for pair in pairs]
            sides = "x".join(f"{side:g}" for side in pairs[0][0].GetSpacing())
            rows.append([sides, float(np.mean(gaps)), max(gaps)])
    print_table(["Voxels, mm", "Mean", "Worst pair"], rows)


if __name__ == "__main__":
    main()
