"""ANTs turns vectors and tensors as we do, under a real map between oblique grids of two hands.

Given a field, ANTs takes I - ∇u for the inverse of I + ∇u, which is degrees off under a map like
this one. It is exact for an affine map, so at each voxel it gets the one that touches the field.
"""

import json
import subprocess

import nibabel
import numpy as np
import SimpleITK as sitk
from scipy import ndimage

import parareg
from support.data import ROOT, require
from support.images import oblique, save, voxels
from support.oriented import degrees_between, restored, store, tensors_along, winding_axes
from support.transforms import moved

ANTS = """
import json, sys
from ants.internal import get_lib_fn
sys.exit(any(map(get_lib_fn("antsApplyTransforms"), json.load(sys.stdin))))
"""
# For each type of image that ANTs knows: its kind, our convention, and the rule that ANTs turns by.
TYPES = {
    1: ("vectors", "voxel", "rotation"),
    2: ("tensors", "itk", "ppd"),
    6: ("vectors", "itk", "rotation"),
}


def touching(transform, grid, cell):
    """The affine map with a transform's value at a voxel, and its slope between the neighbours."""
    steps = np.eye(3, dtype=int)
    ahead, behind, (centre,) = (
        np.array([grid.TransformIndexToPhysicalPoint(each) for each in cells.tolist()])
        for cells in (cell + steps, cell - steps, cell[None])
    )
    slope = np.linalg.solve(ahead - behind, moved(transform, ahead) - moved(transform, behind)).T
    return sitk.AffineTransform(slope.ravel(), moved(transform, [centre])[0] - centre, centre)


def crop(name, first, side, output):
    nibabel.load(name).slicer[tuple(slice(at, at + side) for at in first)].to_filename(output)
    return output


def test_ants_agrees_to_a_degree(data, folder):
    require((ROOT / ".venv-peers/ready").exists(), "no ANTsPy; tools/with-peers -V installs it")
    case = data / "cases/hippocampus/004_006"
    fixed, moving = voxels(case / "fixed.nii.gz"), voxels(case / "moving.nii.gz")[::-1]
    matrix = oblique(moving.shape, (-1, 1.1, 0.9), (20, -5, 45))
    pair = (
        save("fixed.nii", fixed, oblique(fixed.shape, (1, 1.1, 0.9))),
        save("moving.nii", moving, matrix),
    )
    result = parareg.register(*pair, output="out", preset="fast", outputs="displacement")
    axes, ours = winding_axes(moving.shape), {}
    for code, (kind, convention, rule) in (TYPES | {0: ("tensors", "itk", "rotation")}).items():
        values, intent = (
            (2 * axes[..., 0], 1007) if kind == "vectors" else (tensors_along(axes), 1005)
        )
        name = store(f"{code}.nii", values, kind, convention, matrix, intent)
        result.warp(name, output="ours.nii", convention=convention, reorient=rule)
        ours[code] = restored("ours.nii", kind, convention)

    inside = np.argwhere(ndimage.binary_erosion(ours[6].any(axis=-1), iterations=4))
    cells, calls, slopes = np.random.default_rng(0).choice(inside, 25, replace=False), [], []
    field = sitk.ReadImage("out/displacement.nii.gz", sitk.sitkVectorFloat64)
    transform, (grid, source) = sitk.DisplacementFieldTransform(field), map(sitk.ReadImage, pair)
    for index, cell in enumerate(cells):
        sitk.WriteTransform(affine := touching(transform, grid, cell), f"{index}.mat")
        slopes.append(np.reshape(affine.GetMatrix(), (3, 3)))
        nearest = source.TransformPhysicalPointToIndex(affine.TransformPoint(affine.GetCenter()))
        place = ["-r", crop("fixed.nii", cell, 2, f"at{index}.nii"), "-t", f"{index}.mat"]
        for code in TYPES:
            near = crop(f"{code}.nii", np.subtract(nearest, 1).clip(0), 3, f"{code}_{index}.nii")
            calls.append(["-d", "3", "-e", str(code), "-i", near, *place, "-o", f"ants{near}"])
    program = [ROOT / "tools/with-peers", "-c", ANTS]
    subprocess.run(program, input=json.dumps(calls), text=True, check=True)

    theirs = {
        code: np.array([restored(f"ants{code}_{i}.nii", *how[:2])[0, 0, 0] for i in range(25)])
        for code, how in TYPES.items()
    }
    ours = {code: values[*cells.T] for code, values in ours.items()}
    (sizes, found), (their_sizes, wanted) = np.linalg.eigh(ours[2]), np.linalg.eigh(theirs[2])
    errors = {
        "vectors along the voxel axes": degrees_between(ours[1], theirs[1]),
        "vectors along LPS": degrees_between(ours[6], theirs[6]),
        "each axis of the tensors, by ppd": degrees_between(found.mT, wanted.mT),
        "tensors, by rotation": degrees_between(np.linalg.eigh(ours[0])[1][..., 2], theirs[6]),
    }
    print(worst := {name: float(each.max()) for name, each in errors.items()})
    assert max(worst.values()) < 1
    assert (np.vecdot(ours[6], theirs[6]) > 0).all()
    np.testing.assert_allclose(sizes, their_sizes, rtol=0.01)
    # The linear stage alone would not pass.
    by_linear = np.linalg.solve(result.linear[:3, :3], slopes @ wanted[..., 2:])[..., 0]
    assert np.median(degrees_between(by_linear, wanted[..., 2])) > 5
