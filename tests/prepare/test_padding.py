import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import parareg
from parareg.analysis.points import transform
from parareg.io.geometry import Geometry
from parareg.prepare.scan import Mask, Scan
from parareg.spectral.field import Field, Layout
from parareg.spectral.ranks import WORLD
from support.images import voxels
from support.poses import drawn, gap, linear_stage

both = pytest.mark.parametrize("ndim", [2, 3])


def scan_of(values, kind="array", **options):
    raw = Field.split(Layout.balanced(WORLD, values.shape), values)
    geometry = Geometry(values.shape, np.eye(values.ndim + 1), kind)
    return Scan.of("image", raw, geometry, np.dtype("f"), clip=True, **options)


def in_circle(shape, radius=1.0):
    x, y = ((2 * i + 1) / n - 1 for i, n in zip(np.indices(shape)[:2], shape, strict=False))
    return x**2 + y**2 < radius**2


@pytest.mark.mpi
@both
@pytest.mark.parametrize(("fill", "radius"), [(-3024, 1), (-2048, 0.85), (32767, 1.2), (0, 1)])
def test_a_fill_outside_the_circle_of_view_changes_nothing(ndim, fill, radius):
    plain = np.pad(1400 * drawn(ndim), 8) - 1000
    padded = scan_of(np.where(in_circle(plain.shape, radius), plain, fill))
    np.testing.assert_array_equal(padded.values.gather(), scan_of(plain).values.gather())
    assert (padded.background, padded.mask, padded.is_cut_off) == (0, None, False)


@pytest.mark.parametrize("degrees", [7, 33, 120])
@pytest.mark.parametrize("form", ["PNG", "JPEG"])
def test_a_turned_pictures_corners_become_its_background(degrees, form):
    slide = Image.fromarray((240 - 180 * np.pad(drawn(2), 30)).astype("u1"))
    saved = io.BytesIO()
    slide.rotate(degrees, Image.Resampling.BILINEAR, expand=degrees > 90).save(
        saved, form, quality=90
    )
    turned = scan_of(np.asarray(Image.open(saved)), "picture")
    assert turned.background > 0.9
    area = scan_of(np.asarray(slide)).foreground.gather().sum(dtype=int)
    assert turned.foreground.gather().sum(dtype=int) == pytest.approx(area, rel=0.05)


@pytest.mark.mpi
@pytest.mark.parametrize("fill", [-3024, np.nan])
def test_content_that_padding_cuts_off_is_masked_there_and_by_the_users_mask(fill):
    tissue = drawn(2)[24:72, 24:72].repeat(2, 0).repeat(2, 1)
    view = in_circle(tissue.shape)
    scan = scan_of(np.where(view, tissue, fill))
    counts = scan.mask.values.gather() > 0
    assert not counts[~view].any()
    assert counts[ndimage.binary_erosion(view, iterations=4)].all()
    half = np.indices(view.shape)[0] < 40
    own = Mask(scan.geometry, Field.split(scan.values.layout, half.astype("u1")))
    np.testing.assert_array_equal(scan.masked(own).mask.values.gather(), counts & half)


@both
def test_a_plain_background_is_no_padding(ndim):
    body = drawn(ndim)
    crop = body[: len(body) // 2, len(body) // 4 : -len(body) // 4]
    slab = np.pad(body[(slice(10, -10),) * ndim], [(0, 4)] + [(0, 0)] * (ndim - 1))
    for values in (body, 1 - body, in_circle(body.shape) * 1.0, 1400 * body - 1000, slab, crop):
        np.testing.assert_array_equal(
            scan_of(values).values.gather(), scan_of(values, unpad=False).values.gather()
        )


def test_padding_in_one_image_does_not_move_the_linear_stage():
    fixed = 1400 * drawn(2) - 1000
    moving = np.where(in_circle(fixed.shape, 0.72), np.roll(fixed, 3, 0), -3024)
    assert gap(linear_stage(fixed, moving).linear, np.eye(3) + 3 * np.eye(3, k=2)) < 0.3


@pytest.mark.mpi
@both
def test_the_foregrounds_box_on_another_grid_is_numpys(ndim):
    scan, shape = (
        scan_of(drawn(ndim)[(slice(None, None, ndim // 3 + 1),) * ndim]),
        (70, 19, 30)[:ndim],
    )
    matrix = np.eye(ndim + 1)
    matrix[:-1] += np.random.default_rng(ndim).normal(0, 0.2, (ndim, ndim + 1))
    cells = np.rint(transform(matrix, np.argwhere(scan.foreground.gather()).T))
    cells = cells[:, ((cells >= 0) & (cells < np.c_[list(shape)])).all(axis=0)]
    np.testing.assert_array_equal(scan.foreground_box(matrix, shape), [cells.min(1), cells.max(1)])


@pytest.mark.mpi
@pytest.mark.parametrize("side", [0, 1], ids=["fixed", "moving"])
def test_padding_that_cuts_through_tissue_does_not_pull_on_the_map(side):
    texture = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((104, 104)), 2)
    tissue = np.where(in_circle(texture.shape, 0.5), -800 + 1000 * texture, 40 + 100 * texture)
    still = np.pad(tissue, 12, constant_values=-1024)
    pair = [still, np.roll(still, (3, -4), (0, 1))]
    pair[side] = np.where(in_circle(still.shape), pair[side], -3024)
    result = parareg.register(*pair, no_report=True)
    points = np.argwhere(in_circle(still.shape, 0.85) & (still > -1000))[::7].astype(float)
    moved = result.warp_points(points, inverse=True)
    assert np.linalg.norm(moved - points - (3, -4), axis=1).mean() < 0.1


def test_a_crop_with_a_bright_rim_meets_a_circle_of_view(data):
    volume = voxels(data / "cases/lung/elastix_followup/fixed.nii.gz")
    fixed = np.pad(volume[:, volume.shape[1] // 2].astype("f"), 12, constant_values=-1024)
    radii = np.hypot(*(2 * np.indices(fixed.shape).T / fixed.shape - 1).T)
    moving = np.where(radii < 1, np.roll(fixed, (2, -5), (0, 1)), -3024)
    found = parareg.register(fixed, moving, quiet=True).displacement
    assert (
        np.linalg.norm(found.T - (2, -5), axis=-1).T[(radii < 0.85) & (fixed > -950)].mean() < 0.3
    )
