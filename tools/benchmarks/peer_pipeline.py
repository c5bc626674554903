"""Usage: tools/with-peers peer_pipeline.py TOOL FIXED MOVING DISPLACEMENT THREADS [MASK].

The recipe of greedy, ants or ants-cc, affine and then deformable, as one field on the fixed grid.
"""

import os
import sys
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any


def grey(path: str) -> Any:
    """A SimpleITK image from 0 to 1, less its brightest thousandth; a picture is in pixels."""
    import numpy as np
    import SimpleITK as sitk

    image = sitk.ReadImage(path)
    values = sitk.GetArrayFromImage(image).astype("f")
    if image.GetNumberOfComponentsPerPixel() > 1:
        values = values[..., :3] @ np.float32([0.299, 0.587, 0.114])
    values -= values.min()
    scaled = sitk.GetImageFromArray(np.minimum(values / np.float32(np.quantile(values, 0.999)), 1))
    if ".nii" in path:
        scaled.CopyInformation(image)
    return scaled


def greedy(images: dict[str, Any], threads: str, scratch: str) -> Any:
    """NCC of radius 2 in both steps, on three to five levels."""
    import picsl_greedy

    size = images["a"].GetSize()
    tool = getattr(picsl_greedy, f"Greedy{len(size)}D")()
    levels = 3 + sum(max(size) > side for side in (200, 600))
    while min(size) < 2 << levels:  # the coarsest level needs four slices
        levels -= 1
    coarse = [*["100"] * (levels - 2), "50"][: levels - 1]
    quiet, matrix = f"-threads {threads} -V 0", f"{scratch}/linear.mat"
    both = f"{quiet} -seed 1 -i a b -m NCC {'x'.join('2' * len(size))}"
    both += " -gm mask" * ("mask" in images)
    linear = "x".join([*coarse, "0"]) if coarse else "10"
    tool.execute(f"{both} -a -ia-image-centers -n {linear} -o {matrix}", **images)
    tool.execute(f"{both} -it {matrix} -n {'x'.join([*coarse, '10'])} -wp 0 -o u", u=None)
    tool.execute(f"{quiet} -rf a -r u {matrix} -wp 0 -rc composed", composed=None)
    return tool["composed"]


def ants(images: dict[str, Any], _: str, scratch: str, **recipe: Any) -> Any:
    """ANTsPy's `SyN`, as it comes or with another recipe."""
    import ants as antspy
    import SimpleITK as sitk

    own = {}
    for name, image in images.items():
        sitk.WriteImage(image, f"{scratch}/{name}.nrrd")
        own[name] = antspy.image_read(f"{scratch}/{name}.nrrd")
    pair, prefix = (own["a"], own["b"]), f"{scratch}/"
    steps = antspy.registration(*pair, "SyN", mask=own.get("mask"), outprefix=prefix, **recipe)
    return sitk.ReadImage(antspy.apply_transforms(*pair, steps["fwdtransforms"], compose=prefix))


def main(tool: str, fixed: str, moving: str, output: str, threads: str, mask: str = "") -> None:
    """Run one tool."""
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = threads
    import SimpleITK as sitk

    images = {"a": grey(fixed), "b": grey(moving)}
    if mask:
        images["mask"] = sitk.Cast(sitk.ReadImage(mask) != 0, sitk.sitkFloat32)
    with TemporaryDirectory() as scratch:
        with_cc = partial(ants, syn_metric="CC", syn_sampling=2, reg_iterations=(100, 70, 50, 20))
        field = {"greedy": greedy, "ants": ants, "ants-cc": with_cc}[tool](images, threads, scratch)
    sitk.WriteImage(sitk.Cast(field, sitk.sitkVectorFloat32), output)


if __name__ == "__main__":
    main(*sys.argv[1:])
