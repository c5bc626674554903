"""The memory model against what a solve really allocates."""

import re
import tracemalloc
from math import prod

import numpy as np
import pytest

import parareg
from parareg.settings.options import choose
from parareg.settings.request import Request
from parareg.solve import memory
from parareg.workflows.demos import blobs
from support.images import small_pair


def test_a_default_volume_works_in_80_fields():
    assert memory.working_blocks(3, choose(Request.of({}), 3)) <= 80


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    "options",
    [{"strain_limit": 0.05}, {"regularizer": "tv"}, {"optimizer": "gauss-newton"}],
    ids=["wall", "tv", "gauss-newton"],
)
def test_the_model_bounds_a_staged_solve_and_its_checkpoints(options):
    pair, peaks = blobs(48, 3), []

    def note(row):
        peaks.append((tracemalloc.get_traced_memory()[1], row.time_steps))
        tracemalloc.reset_peak()

    given = {"align": "none", "resolution": 1, "levels": 2, "max_iterations": 4, "no_export": True}
    given |= options
    parareg.register(*small_pair(2), output="warm", no_export=True)  # so that no import is counted
    tracemalloc.start()
    try:
        summary = parareg.register(
            pair.fixed, pair.moving, output="out", checkpoint_every=1e-9, callback=note, **given
        ).summary
    finally:
        tracemalloc.stop()
    most, steps = map(max, zip(*peaks, strict=True))
    stage, wide = prod(summary["stage_shape"]), prod(summary["solve_shape"])
    blocks = memory.working_blocks(3, choose(Request.of(options), 3)) + 6 * steps
    model = 4 * blocks * stage + memory.beside_bytes(wide, 2 * pair.fixed.size, 3, 4)
    assert 0.5 * model < most < model  # one rank has no shared windows


def test_a_budget_that_costs_a_pyramid_level_says_so():
    pair, options = blobs(48, 3), {"align": "none", "max_iterations": 1, "quiet": True}
    roomy, tight = (
        parareg.register(pair.fixed, pair.moving, memory=budget, **options).summary
        for budget in (4, 0.14)
    )
    assert prod(tight["solve_shape"]) < prod(roomy["solve_shape"])
    assert ["memory" in " ".join(each["warnings"]) for each in (roomy, tight)] == [False, True]


def test_the_budget_that_a_refusal_advises_is_enough():
    fixed = np.random.default_rng(0).random((600, 500), "f")
    images, options = (fixed, np.roll(fixed, 1, 0)), {"align": "none", "max_iterations": 1}
    with pytest.raises(parareg.InputError, match="raise --memory") as refusal:
        parareg.register(*images, memory=0.112, **options)
    assert "--resolution" not in str(refusal.value)
    advised = float(re.search(r"at least ([\d.]+) GB", str(refusal.value))[1])
    assert parareg.register(*images, memory=advised, quiet=True, **options).summary["iterations"]
