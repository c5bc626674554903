"""Usage: tools/with-peers peer.py greedy|ants|demons FIXED MOVING DISPLACEMENT THREADS.

One deformable registration by another tool, on images scaled to [0, 1]. Each tool imports only
what it needs, since the whole process is timed.
"""

import os
import shutil
import sys
from tempfile import TemporaryDirectory
from typing import Any


def scaled(path: str) -> Any:
    """A SimpleITK image from 0 to 1."""
    import SimpleITK as sitk

    return sitk.RescaleIntensity(sitk.ReadImage(path, sitk.sitkFloat32), 0, 1)


def greedy(fixed: str, moving: str, output: str, threads: str) -> None:
    """Greedy with NCC of radius 2, and no rounding of the saved warp."""
    import picsl_greedy
    import SimpleITK as sitk

    images = {"a": scaled(fixed), "b": scaled(moving)}
    ndim = images["a"].GetDimension()
    tool = getattr(picsl_greedy, f"Greedy{ndim}D")()
    settings = f"-m NCC {'x'.join(['2'] * ndim)} -n 100x50x10 -wp 0 -seed 1 -V 0"
    tool.execute(f"-i a b -o u -threads {threads} {settings}", u=None, **images)
    sitk.WriteImage(sitk.Cast(tool["u"], sitk.sitkVectorFloat32), output)


def ants(fixed: str, moving: str, output: str, _: str) -> None:
    """ANTs' SyN with CC of radius 2."""
    import ants as antspy

    images = [antspy.iMath(antspy.image_read(path), "Normalize") for path in (fixed, moving)]
    settings = {"syn_metric": "CC", "syn_sampling": 2, "reg_iterations": (100, 70, 50, 20)}
    with TemporaryDirectory() as scratch:
        antspy.registration(*images, "SyNOnly", "Identity", f"{scratch}/", **settings)
        shutil.move(f"{scratch}/1Warp.nii.gz", output)


def demons(fixed: str, moving: str, output: str, _: str = "") -> None:
    """Diffeomorphic demons as in the paper: three levels, and the field smoothed by one voxel."""
    import SimpleITK as sitk

    images, field = [scaled(fixed), scaled(moving)], None
    for factor, iterations in ((4, 15), (2, 10), (1, 5)):
        sigmas = [side * factor / 2 for side in images[0].GetSpacing()]
        level = [
            sitk.Shrink(sitk.SmoothingRecursiveGaussian(image, sigmas), [factor] * len(sigmas))
            if factor > 1
            else image
            for image in images
        ]
        tool = sitk.DiffeomorphicDemonsRegistrationFilter()
        tool.SetNumberOfIterations(iterations)
        tool.SetMaximumRMSError(0)
        start = (
            [sitk.Resample(field, level[0], useNearestNeighborExtrapolator=True)] if field else []
        )
        field = tool.Execute(*level, *start)
    sitk.WriteImage(field, output)


if __name__ == "__main__":
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = sys.argv[5]
    {"greedy": greedy, "ants": ants, "demons": demons}[sys.argv[1]](*sys.argv[2:])
