import pytest

from benchmarks.forecast import PROCESS_GRIDS, comparisons
from support.data import ROOT


@pytest.mark.parametrize("ranks", PROCESS_GRIDS)
def test_counted_messages_and_bytes_agree_with_the_model(ranks, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tools"))
    for _, counted, modelled in comparisons(ranks):
        assert counted.messages == modelled.messages
        assert counted.bytes == pytest.approx(modelled.bytes, rel=0.01)
