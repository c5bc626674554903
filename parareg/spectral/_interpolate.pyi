from parareg.spectral.ranks import Array

def interpolate(
    window: Array,
    blocks: list[tuple[int, int, int]],
    periodic: bool,
    cubic: bool,
    points: Array,
    values: Array | None,
    foreign: Array,
) -> None: ...
def recurse(values: Array, pole: float) -> None: ...
