import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

from parareg.linear.aligned import align
from parareg.linear.likeness import contrast_differs
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair, Sources
from parareg.prepare.reading import prepare
from parareg.settings.request import Request
from parareg.spectral.ranks import WORLD
from parareg.workflows.demos import known_flow
from support.images import voxels
from support.poses import drawn


def differs(fixed, moving):
    request, notes = Request.of({"flow": "staged"}), Notes(WORLD, quiet=True)
    pair = Pair.open(Sources(WORLD, fixed, moving), request, notes)
    return contrast_differs(align(prepare(pair, request, notes), None, request))


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_reversed_contrast_differs_and_a_shaded_one_does_not(ndim):
    image = drawn(ndim)
    assert differs(image, np.where(image > 0.2, 1.2 - image, 4 * image))
    assert not differs(image, image**1.5 * np.linspace(0.7, 1.3, len(image)))


def texture(seed):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(128, 128)), 2.5)
    radius = np.hypot(*np.indices(noise.shape) - 63.5)
    return np.clip((51 - radius) / 2, 0, 1) * (0.6 + 0.35 * np.tanh(noise / noise.std()))


@pytest.mark.parametrize("seed", range(4))
def test_tiles_that_are_merely_uncorrelated_are_one_contrast(seed):
    image = texture(seed)
    far = np.indices(image.shape) + 3 * known_flow(image.shape)
    assert not differs(map_coordinates(image, far), image)
    assert not differs(texture(seed + 10), image)


def test_a_slice_with_inverted_tissue_differs(data):
    fixed, moving = (voxels(data / f"nirep2d/na0{n}.nii.gz").squeeze() for n in (1, 2))
    assert differs(fixed, np.where(moving > 0, moving.max() - moving, 0))


@pytest.mark.parametrize("case", ["p1s1_p2s1", "p3s1_p4s1"])
@pytest.mark.parametrize("fixed", ["", "_flair"])
@pytest.mark.parametrize("moving", ["", "_flair"])
def test_t1_and_flair_differ_from_each_other_only(data, case, fixed, moving):
    folder = data / "cases/head2d" / case
    paths = folder / f"fixed{fixed}.nii.gz", folder / f"moving{moving}.nii.gz"
    assert differs(*paths) == (fixed != moving)


@pytest.mark.parametrize(
    ("fixed", "moving", "expected"),
    [
        ("multimodal/fixed.jpg", "multimodal/moving.jpg", True),
        *(
            (f"{folder}/fixed.jpg", f"{folder}/moving.jpg", False)
            for folder in ("cases/histology/lesion3_He_Cc10", "cases/histology/lesion3_He_Ki67")
        ),
        ("nirep2d/na01.nii.gz", "nirep2d/na04.nii.gz", False),
    ],
)
def test_real_contrasts_are_told_apart(data, fixed, moving, expected):
    assert differs(data / fixed, data / moving) == expected
