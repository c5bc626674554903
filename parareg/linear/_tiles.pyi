from parareg.spectral.ranks import Array

def correlate(
    centres: Array,
    offsets: Array,
    tiles: Array,
    image: Array,
    poses: Array,
    floor: float,
    sums: Array,
    gradients: Array,
    curvatures: Array,
) -> None: ...
