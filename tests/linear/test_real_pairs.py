"""The linear stage follows harmless changes of real images, and is the same either way round."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import parareg
from parareg.analysis.points import transform
from support.images import voxels
from support.poses import linear_stage

# Between two people no one transform is right, so a change may move it by a share of the size.
PAIRS = {"brain2d/1_2": 0.02, "retina/101": 0.01, "histology/lesion3_He_CD31": 0.02}
PAIRS |= {"mouse/1_2": 0.02}
FOUND = {}


def pair_of(data, case):
    """The two images as arrays, their linear stage, and some points in the middle of the first."""
    if case not in FOUND:
        paths = (next((data / "cases" / case).glob(f"{side}.*")) for side in ("fixed", "moving"))
        images = [
            np.float32(voxels(path) if ".nii" in path.name else Image.open(path).convert("F"))
            for path in paths
        ]
        step = 1 + images[0].size // 300_000
        fixed, moving = (ndimage.zoom(ndimage.uniform_filter(i, step), 1 / step) for i in images)
        places = np.indices((3,) * fixed.ndim).reshape(fixed.ndim, -1) * 0.2 + 0.3
        points = places * np.c_[list(fixed.shape)]
        FOUND[case] = fixed, moving, linear_stage(fixed, moving, quiet=True).linear, points
    return FOUND[case]


def shifted(offsets):
    matrix = np.eye(len(offsets) + 1)
    matrix[:-1, -1] = offsets
    return matrix


def cropped(image, rng):
    first, last = (rng.uniform(0, 0.08, (2, image.ndim)) * image.shape).astype(int)
    return image[tuple(map(slice, first, image.shape - last))], shifted(-first)


def padded(image, rng):
    widths = (rng.uniform(0, 0.3, (image.ndim, 2)) * np.c_[list(image.shape)]).astype(int)
    return np.pad(image, widths, constant_values=image.flat[0]), shifted(widths[:, 0])


def framed(image, rng):
    width, shade = rng.integers(2, 9), rng.choice([image.min(), image.max()])
    return np.pad(image, width, constant_values=shade), shifted([width] * image.ndim)


def resampled(image, part):
    side = np.ceil(np.abs(part) @ image.shape).astype(int)
    change = shifted((side - part @ image.shape) / 2)
    change[:-1, :-1] = part
    back, fill = np.linalg.inv(change), float(image.flat[0])
    return ndimage.affine_transform(image, back, output_shape=side, order=1, cval=fill), change


def rotated(image, rng):
    angle, part = rng.uniform(0, 2 * np.pi), np.eye(image.ndim)
    part[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return resampled(image, part)


def rescaled(image, rng):
    return resampled(image, np.eye(image.ndim) * rng.uniform(0.7, 1.4))


def inverted(image, rng):
    return rng.uniform(1, 9) * (image.max() - image), np.eye(image.ndim + 1)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("change", [cropped, padded, framed, rotated, rescaled, inverted])
@pytest.mark.parametrize("case", PAIRS)
def test_the_transform_follows_a_change_of_the_moving_image(data, case, change, seed):
    fixed, moving, expected, points = pair_of(data, case)
    changed, matrix = change(moving, np.random.default_rng([seed, len(case)]))
    found = np.linalg.solve(matrix, linear_stage(fixed, changed, quiet=True).linear)
    gaps = np.linalg.norm(transform(found, points) - transform(expected, points), axis=0)
    assert gaps.mean() < PAIRS[case] * max(fixed.shape)


@pytest.mark.parametrize("case", PAIRS)
def test_swapping_the_images_gives_the_inverse(data, case):
    fixed, moving, expected, points = pair_of(data, case)
    back = linear_stage(moving, fixed, quiet=True).linear
    assert np.linalg.norm(transform(back @ expected, points) - points, axis=0).mean() < 0.1


def test_a_fit_that_follows_a_beating_heart_is_not_made_the_start_of_its_deformation(data):
    pair = [data / f"cases/echo/patient0187_4CH/{side}.nii.gz" for side in ("fixed", "moving")]
    fit, start = (
        parareg.register(*pair, linear_only=each, preset="fast", quiet=True).linear
        for each in (True, False)
    )
    assert np.abs(fit - np.eye(3))[:2, :2].max() > 0.15
    assert np.abs(start - np.eye(3))[:2, :2].max() < 0.02
