"""What both flows must do alike, and what a new metric needs."""

import re

import numpy as np
import pytest

import parareg
from parareg.settings.metrics import METRICS, Metric
from parareg.workflows.demos import blobs, sliding_rectangles
from support.data import ROOT
from support.images import small_pair

each_flow = pytest.mark.parametrize("flow", ["staged", "stationary"])


class PseudoHuber:
    """∫ √((m − f)² + ε²) − ε, which serves as its own `Match`."""

    SOFTNESS = 0.1

    def __init__(self, grid, fixed):
        self.grid, self.fixed = grid, fixed

    def __call__(self, image):
        match = PseudoHuber(self.grid, self.fixed)
        match.residual = image - self.fixed
        match.length = np.hypot(match.residual, self.SOFTNESS)
        match.value = self.grid.integral(match.length - self.SOFTNESS)
        return match

    def derivative(self):
        return self.residual / self.length

    def diagonal(self):
        return 1 / self.length


@each_flow
def test_a_metric_is_one_class_and_one_row(flow, monkeypatch):
    row = Metric(lambda grid, fixed, *_: PseudoHuber(grid, fixed), has_hessian=False)
    monkeypatch.setitem(METRICS, "toy", row)
    summary = parareg.register(*small_pair(2), metric="toy", flow=flow, align="none").summary
    assert summary["options"]["metric"] == "toy"
    assert summary["match"]["after"] > 0.99 > summary["match"]["before"] + 0.05
    with pytest.raises(parareg.InputError, match="toy has no Hessian"):
        parareg.register(*small_pair(2), metric="toy", optimizer="newton")
    with pytest.raises(parareg.InputError, match="toy cannot move both images"):
        parareg.register(*small_pair(2), metric="toy", symmetric=True)


def test_few_files_name_a_metric():
    name = re.compile("|".join(f'"{each}"' for each in METRICS))
    naming = [p.name for p in (ROOT / "parareg").rglob("*.py") if name.search(p.read_text())]
    assert "metrics.py" in naming
    assert len(naming) <= 4, naming


@each_flow
def test_a_moving_mask_moves_with_the_image_of_a_further_pair(flow):
    """A lesion that the mask hides pulls no more through a further pair than through the first."""
    fixed = blobs(96, 2).fixed
    moving = np.roll(fixed, 7, axis=0)
    distance = np.hypot(*(np.indices(fixed.shape) - np.reshape([58, 48], (2, 1, 1))))
    marred, options = np.where(distance < 6, 1 - moving, moving), {"flow": flow, "align": "none"}
    near = np.roll(distance < 10, -7, axis=0)

    def pull(**mask):
        clean, pulled = (
            parareg.register(fixed, moving, also=[(fixed, each, 4, "ssd")], **options, **mask)
            for each in (moving, marred)
        )
        return np.linalg.norm(pulled.displacement - clean.displacement, axis=0)[near].mean()

    assert pull(moving_mask=distance > 9) < pull() / 3


def test_the_stationary_repair_unfolds_a_map_and_keeps_its_match(monkeypatch):
    pair = sliding_rectangles(48)
    options = {"flow": "stationary", "align": "none", "beta_v": 1e-6, "beta_w": 0}
    options |= {"strain_limit": 8, "metric": "lncc", "quiet": True}
    repaired = parareg.register(pair.fixed, pair.moving, **options).summary
    monkeypatch.setattr("parareg.settings.tuning.repairs.MOST_REPAIRS", 0)
    folded = parareg.register(pair.fixed, pair.moving, **options).summary
    assert folded["jacobian"]["folds"] > 0 == repaired["jacobian"]["folds"]
    assert "folds" in folded["shortfall"]
    assert repaired["repairs"] > 0
    assert repaired["match"]["after"] > 0.9 * folded["match"]["after"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 2, "metric": "ssd"}, "--window has no effect with --metric ssd"),
        ({"epsilon": 0.1}, "--epsilon has no effect with --regularizer h2"),
        ({"points_weight": 2}, "--points-weight has no effect without --fixed-points"),
        ({"beta_w": 0.1, "linear_only": True}, "--beta-w has no effect with --linear-only"),
    ],
)
def test_an_option_with_no_effect_says_so(options, message):
    given = {"max_iterations": 0, "quiet": True} | options
    assert message in parareg.register(*small_pair(2), **given).summary["warnings"]
