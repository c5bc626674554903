"""The memory model against what a solve really allocates."""

import tracemalloc
from math import prod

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
