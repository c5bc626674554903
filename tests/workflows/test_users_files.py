"""However a pair is stored, the map is the same in the world."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.orientations import apply_orientation, inv_ornt_aff

import parareg
from parareg.analysis.points import transform
from support import forms
from support.data import brains, grey_matter_dice
from support.images import LPS, QUICK, save, small_pair, voxels

pytestmark = pytest.mark.usefixtures("folder")
FORMS = forms.EXACT | forms.EXACT_2D | forms.SIMILAR_2D
OPTIONS = {"preset": "fast", "spacing": forms.SIDE, "quiet": True}


@pytest.fixture(scope="module")
def clean(data, tmp_path_factory):
    """A pair of brain slices: their values, their files and labels, and their result."""
    folder = tmp_path_factory.mktemp("clean")
    arrays = [voxels(path) for path in brains(data, "nirep2d")]
    arrays[:2] = [np.uint8(np.rint(image * (250 / image.max()))) for image in arrays[:2]]
    paths = [save(folder / f"{i}.nii", values, forms.CLEAN) for i, values in enumerate(arrays)]
    return arrays[:2], paths, parareg.register(*paths[:2], **OPTIONS)


@pytest.mark.parametrize("side", [0, 1], ids=["fixed", "moving"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_registers_like_the_clean_file(clean, form, side):
    arrays, paths, expected = clean
    given_paths = paths[:2]
    given_paths[side] = FORMS[form](arrays[side])
    result = parareg.register(*given_paths, **OPTIONS)
    finer = form == "finer-oblique" and side == 0  # the solve is finer too, and finds finer detail
    gain = grey_matter_dice(result, *paths[2:]) - grey_matter_dice(expected, *paths[2:])
    assert -0.01 <= gain <= (0.02 if finer else 0.01)
    points = forms.SIDE * np.argwhere(arrays[0] > 50).T
    if finer:
        ours, theirs = (transform(each.linear, points) for each in (result, expected))
    else:
        ours, theirs = (each.mapping().point_map()(points) for each in (result, expected))
    allowed = 1.0 if form in forms.SIMILAR_2D else 0.1
    assert np.linalg.norm(ours - theirs, axis=0).mean() < allowed * forms.SIDE


orientations = st.tuples(
    st.permutations(range(3)), st.lists(st.sampled_from([-1, 1]), min_size=3, max_size=3)
).map(np.column_stack)


@settings(max_examples=6)
@given(
    orientations,
    orientations,
    st.lists(st.sampled_from([0.75, 1.0, 1.25, 2.0]), min_size=3, max_size=3),
    st.lists(st.integers(-200, 200), min_size=3, max_size=3),
    st.sampled_from([1 / 64, 1, 8]),
)
def test_axis_order_flips_origin_and_unit_do_not_matter(first, second, spacing, origin, unit):
    images, home = small_pair(3), LPS @ np.diag([*spacing, 1])
    options = QUICK | {"precision": "double"}
    expected = parareg.register(*map(save, ("a.nii", "b.nii"), images, [home] * 2), **options)
    elsewhere = np.diag([unit, unit, unit, 1.0]) @ (home + np.outer([*origin, 0], [0, 0, 0, 1]))
    paths = [
        save(name, apply_orientation(image, way), elsewhere @ inv_ornt_aff(way, image.shape))
        for name, image, way in zip(("c.nii", "d.nii"), images, (first, second), strict=True)
    ]
    result = parareg.register(*paths, **options)
    turned = [apply_orientation(part, first) for part in expected.displacement]
    np.testing.assert_allclose(result.displacement / unit, turned, atol=2e-3)
    np.testing.assert_allclose(result.jacobian, apply_orientation(expected.jacobian, first), 2e-3)


@pytest.mark.parametrize("thickness", [1.0, 5.0])
def test_the_end_slices_of_a_thin_stack_move_like_the_rest(thickness):
    fixed, moving = (np.repeat(image[..., None], 5, axis=2) for image in small_pair(2))
    result = parareg.register(fixed, moving, spacing=(1, 1, thickness))
    inside = result.displacement[:, fixed[..., 0] > 0.1]
    assert np.linalg.norm(inside[:2, :, 2], axis=0).mean() > 0.5
    assert np.linalg.norm(inside - inside[..., 2:3], axis=0).mean(axis=0).max() < 0.15


def test_extents_that_differ_several_times_over_are_warned_of():
    fixed, moving = small_pair(2)
    paths = save("a.nii", fixed), save("b.nii", np.pad(moving, (0, 200)))
    with pytest.warns(UserWarning, match="extents differ several times over"):
        parareg.register(*paths, **QUICK)
