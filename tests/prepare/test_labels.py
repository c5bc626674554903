"""Label images are told from others, and guide by sameness alone."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from parareg.prepare.labels import Regions, grouped
from parareg.spectral.field import Field, Layout


def regions(comm, values):
    return Regions.of(Field.split(Layout.balanced(comm, values.shape), values))


def patches(seed, count, shape=(60, 50)):
    seeds = np.random.default_rng(seed).uniform(0, shape, (count, len(shape)))
    gaps = np.moveaxis(np.indices(shape), 0, -1)[..., None, :] - seeds
    return (gaps**2).sum(-1).argmin(-1)


@pytest.mark.mpi
def test_sizes_and_borders_are_those_of_the_whole_image(comm):
    values = np.repeat([0, 7, -3, 7], [2, 3, 4, 2])[:, None] * np.ones(9, "f")
    values[0, 0] = np.nan
    found = regions(comm, values)
    assert (found.sizes, found.borders) == ({-3: 36, 7: 45}, {(-3, 7): 18})


@pytest.mark.parametrize("seed", range(3))
def test_patches_are_labels_and_greys_are_not(comm, seed):
    noise = np.random.default_rng(seed).integers(0, 200, (40, 40))
    ramp = np.indices((200, 30))[0] // 4
    outline = np.rint(255 * gaussian_filter(1.0 * (patches(seed, 5) == 1), 1.5))
    for labels in (patches(seed, 30), 1000.0 * patches(seed, 4), patches(seed, 9, (20, 18, 16))):
        assert regions(comm, labels).look_like_labels
    for greys in (noise, np.kron(noise // 4, np.ones((4, 4), int)), ramp, outline):
        assert not regions(comm, greys).look_like_labels
    assert regions(comm, noise / 7) is None


@pytest.mark.parametrize("seed", range(3))
def test_most_borders_lie_between_groups(comm, seed):
    found = regions(comm, patches(seed, 25))
    groups, _ = grouped(found, found)
    assert sorted(label for group in groups for label in group) == sorted(found.sizes)
    lost = sum(n for both, n in found.borders.items() if any({*both} <= {*g} for g in groups))
    assert lost < 0.05 * found.borders.total()
