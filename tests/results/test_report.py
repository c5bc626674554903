"""What the report shows: edges where the fixed image has them, sides, masks, and one scale."""

import numpy as np
import pytest
from PIL import Image

import parareg
from parareg.analysis.canvas import Box
from parareg.analysis.mosaic import COLOURS, EDGE, FIXED_MASK, MOVING_MASK, Slice
from parareg.analysis.panels import Panels, layers, volume_colours
from parareg.results.reporting import views_of
from parareg.results.slices import slices_of
from support.images import LPS, QUICK, save, save_pair, small_pair

pytestmark = pytest.mark.usefixtures("folder")


def test_edges_lie_on_the_fixed_images_outline_and_not_on_the_warped_ones():
    radius = np.hypot(*np.indices((100, 100)) - 49.5)
    shown = Slice(
        (1, 1), ("", ""), 1.0 * (radius < 30), 1.0 * (radius < 20), {FIXED_MASK: radius < 40}
    )
    ((_, _, codes),) = layers([shown], [Box(0, 0, 100, 100)])
    for code, expected in ((EDGE, 30), (FIXED_MASK, 40)):
        assert (codes == code).sum() > 5 * expected
        assert np.abs(radius[codes == code] - expected).max() < 1.5


@pytest.mark.mpi
@pytest.mark.parametrize("flip", [1, -1])
def test_the_patients_left_is_marked_however_the_file_is_stored(comm, flip):
    fixed = small_pair(3)[0].copy()
    fixed[-6:] += 2  # In LPS, the end of the first axis is the patient's left.
    mask = np.zeros(fixed.shape, "u1")
    mask[-8:] = 1
    matrix = LPS @ np.diag([flip, 1, 1, 1])
    image, masked = save("a.nii", fixed[::flip], matrix), save("m.nii", mask[::flip], matrix)
    result = parareg.register(image, image, moving_mask=masked, **QUICK)
    images = result.pair.fixed.read(), result.placed("warped").field
    slices = comm.bcast(slices_of(result.pair_map, images, result.summary, (2, 1, 2)))
    assert [each.sides for each in slices] == [("R", "L")] * 3 + [("A", "P")] * 2
    for each in slices[:3]:
        assert each.fixed[:, -1].min() > 1.5 > each.fixed[:, 0].max()
        assert each.masks[MOVING_MASK].all(axis=0).tolist() == [False] * 15 + [True] * 8


def test_a_volume_change_has_one_colour_in_every_run():
    mild, wild = (volume_colours(np.array([[1.5, most]]), Box(0, 0, 2, 1)) for most in (1.6, 30))
    assert mild[0, 0].tolist() == wild[0, 0].tolist() != wild[0, 1].tolist()


def test_two_contrasts_get_no_residual_whatever_the_metric():
    fixed, moving = small_pair(2)
    for image, title in (
        (moving, "residual, after"),
        ((1.2 - moving) * (moving > 0.1), "overlay, after"),
    ):
        result = parareg.register(fixed, image, metric="lncc", quiet=True, **QUICK)
        (view,) = views_of(result.pair_map, result.pair.fixed, result.pair.moving)
        assert title in Panels([view], overlays=False).of(view, Box(0, 0, 40, 40))


@pytest.mark.mpi
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_linear_run_has_no_panels_of_a_deformation_and_missing_values_are_drawn(ndim):
    fixed, _ = save_pair(ndim)
    holed = small_pair(ndim)[1].copy()
    holed[:3] = np.nan
    sizes = []
    for name, how in (("linear", {"linear_only": True}), ("deformed", {"max_iterations": 2})):
        parareg.register(fixed, save("holed.nii", holed), output=name, levels=1, quiet=True, **how)
        pixels = np.asarray(Image.open(f"{name}/report.png"))
        assert (pixels == COLOURS[EDGE]).all(axis=-1).sum() > 500
        sizes.append(pixels.shape[1])
    assert sizes[0] < sizes[1]
