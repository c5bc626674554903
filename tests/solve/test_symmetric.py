"""`--symmetric` treats both images alike, and `--phase-axis` moves points along one axis."""

import numpy as np
import pytest
from scipy import ndimage

import parareg
from support.images import oblique, save, small_pair
from support.poses import drawn

pytestmark = pytest.mark.usefixtures("folder")
CELLS = np.indices(drawn(2).shape, float)


def posed(image):
    """Bent, turned and enlarged."""
    bent = ndimage.map_coordinates(image, CELLS + 2.5 * np.sin(CELLS / 15)[::-1], order=1)
    return ndimage.affine_transform(bent, [[0.93, -0.12], [0.12, 0.93]], (9, -3), order=1)


def hole(centre):
    return np.uint8(np.hypot(*(CELLS.T - centre).T) > 8)


def sided(kind, fixed, moving):
    """Options of one kind for a run, and for the run with the images swapped."""
    if kind == "masks":
        names, values = ("fixed_mask", "moving_mask"), (hole((40, 45)), hole((62, 55)))
    elif kind == "landmarks":
        points = np.array([[30.0, 35], [35, 65], [65, 40], [60, 62]])
        found = parareg.register(fixed, moving).warp_points(points, inverse=True)
        names, values = ("fixed_points", "moving_points"), (points, found)
    elif kind == "further pair":
        pair = fixed**2, moving**2
        return {"also": [pair]}, {"also": [pair[::-1]]}
    else:
        return kind, kind
    return (dict(zip(names, each, strict=True)) for each in (values, values[::-1]))


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"flow": "stationary"},
        {"metric": "mi"},
        {"jacobian_bounds": (0.8, 1.25)},
        "masks",
        "landmarks",
        "further pair",
    ],
    ids=str,
)
def test_swapping_the_images_gives_the_inverse_map(kind):
    fixed, moving = drawn(2), posed(drawn(2))
    options, swapped = sided(kind, fixed, moving)
    there = parareg.register(fixed, moving, symmetric=True, **options)
    back = parareg.register(moving, fixed, symmetric=True, **swapped)
    gaps = np.linalg.norm(there.displacement - back.inverse_displacement, axis=0)
    assert gaps[fixed > 0.1].mean() < 0.1
    assert 1 - there.summary["match"]["after"] < 0.5 * (1 - there.summary["match"]["linear"])
    assert there.summary["shortfall"] is None


def test_a_lean_symmetric_result_makes_the_same_fields():
    paths = [save(f"{i}.nii", each, oblique(each.shape)) for i, each in enumerate(small_pair(3))]
    whole = parareg.register(*paths, symmetric=True, output="lean", outputs="none")
    for name in ("displacement", "inverse_displacement"):
        found = getattr(parareg.load("lean"), name)
        np.testing.assert_allclose(found, getattr(whole, name), atol=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("axis", ["i", "j"])
def test_a_distortion_along_the_phase_axis_is_undone_along_it_alone(axis, symmetric):
    index, image = "ij".index(axis), drawn(2)
    shift = 3 * np.exp(-((CELLS.T - (45, 50)).T ** 2).sum(axis=0) / 500)
    bent = ndimage.map_coordinates(image, CELLS + shift * np.eye(2)[index, :, None, None], order=3)
    matrix = oblique(image.shape)
    paths = save("bent.nii", bent, matrix), save("true.nii", image, matrix)
    result = parareg.register(*paths, phase_axis=axis, align="none", symmetric=symmetric)
    steps = np.tensordot(np.linalg.inv(result.moving.matrix)[:-1, :-1], result.displacement, 1)
    assert np.abs(steps[1 - index]).max() < 1e-3
    assert np.abs(steps[index] - shift)[image > 0.1].mean() < 0.2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"phase_axis": "k"}, "is 2D, so --phase-axis must be i or j"),
        ({"phase_axis": "j", "incompressible": True}, "must change volumes"),
        ({"symmetric": True, "optimizer": "newton"}, "--symmetric has no Hessian"),
        ({"symmetric": True, "initial_velocity": "out"}, "starts both images at rest"),
    ],
)
def test_what_they_cannot_do_is_refused(options, cause):
    with pytest.raises(parareg.InputError, match=cause):
        parareg.register(*small_pair(2), **options)
