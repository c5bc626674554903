from parareg.spectral.lines import LinePlan
from parareg.spectral.ranks import Array

def filter_lines(
    source: Array,
    weight: Array | None,
    out: Array | None,
    total: Array | None,
    factor: Array | None,
    scale: float,
    symbol: Array,
    odd: bool,
    plan: LinePlan,
) -> None: ...
