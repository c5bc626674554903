import numpy as np
import pytest

from parareg.linear.aligned import align
from parareg.linear.likeness import contrast_differs
from parareg.prepare.notes import Notes
from parareg.prepare.pair import Pair, Sources
from parareg.prepare.reading import prepare
from parareg.settings.request import Request
from parareg.spectral.ranks import WORLD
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


@pytest.mark.parametrize(
    ("fixed", "moving", "expected"),
    [
        ("multimodal/fixed.jpg", "multimodal/moving.jpg", True),
        ("cases/head2d/p1s1_p2s1/fixed.nii.gz", "cases/head2d/p1s1_p2s1/moving_flair.nii.gz", True),
        ("cases/head2d/p1s1_p2s1/fixed.nii.gz", "cases/head2d/p1s1_p2s1/moving.nii.gz", False),
        ("nirep2d/na01.nii.gz", "nirep2d/na04.nii.gz", False),
    ],
)
def test_real_contrasts_are_told_apart(data, fixed, moving, expected):
    assert differs(data / fixed, data / moving) == expected
