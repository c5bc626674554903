from parareg.spectral.ranks import Array

def interpolate(
    window: Array,
    axes: Array,
    periodic: bool,
    cubic: bool,
    points: Array,
    values: Array,
    foreign: Array,
) -> None: ...
