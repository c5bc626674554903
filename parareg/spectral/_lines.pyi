from parareg.spectral.ranks import Array

WIDEST_STRIP: int

def filter_lines(
    source: Array,
    weight: Array | None,
    out: Array | None,
    total: Array | None,
    factor: Array | None,
    scale: float,
    symbol: Array,
    odd: bool,
    plan: object,
) -> None: ...
